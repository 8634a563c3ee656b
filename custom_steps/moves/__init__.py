"""The moves that several samplers share, and the kernels that wrap another kernel."""
