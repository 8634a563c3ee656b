"""This package handles events in time: clocks, calendars, rounding, folding and replicates."""
