"""Many related series on one time axis, and which of them are neighbours."""
