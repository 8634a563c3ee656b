"""From a model to its result."""
