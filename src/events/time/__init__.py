"""Events in time: clocks, calendars, rounding, folding and replicates."""
