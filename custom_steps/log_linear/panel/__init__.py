"""The sampler and the quick fit of the additive model for many related series."""
