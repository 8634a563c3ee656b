"""This package holds all that works on any result. It imports no family of models."""
