"""The Markov-modulated rate: the compiled sampler."""
