"""`explain`: from events to a model and an answer. Only this part knows the models by name."""
