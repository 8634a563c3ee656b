"""This package turns a model into its result: it samples, approximates and refits."""
