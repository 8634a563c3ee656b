"""Rates that are constant on bins: the compiled samplers."""
