"""The sampler of a zoo model's prior within a rate of the user's own."""
