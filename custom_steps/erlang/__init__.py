"""Erlang mixtures, in time and in the plane: the compiled samplers."""
