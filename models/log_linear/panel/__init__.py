"""The additive model of a panel: related series as departures from what they share."""
