"""The additive model of events that have places as well as times, or types as well as places."""
