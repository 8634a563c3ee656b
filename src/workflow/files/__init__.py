"""Saved fits and reports."""
