"""Events that trigger events: Hawkes's process and Ogata's ETAS, on any background."""
