"""The samplers of the additive model."""
