"""The Laplace approximation for effects beside a noise in time, or beside no process."""
