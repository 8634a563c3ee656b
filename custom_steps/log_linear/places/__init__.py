"""The sampler of where events fall given their times, and of their types given their places."""
