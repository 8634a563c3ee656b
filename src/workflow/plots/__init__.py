"""This package holds every plot. Nothing that fits, scores or summarises imports it."""
