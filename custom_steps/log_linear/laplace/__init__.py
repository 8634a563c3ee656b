"""The nested Laplace approximation of the additive model in time, with or without a noise.

From the inside out: `parabolas` approximates each count's log-likelihood, `expansion` and
`regression` integrate the noise out at given hyperparameters, `posterior` and `drawing` integrate
over the hyperparameters, and `fitting` and `approximator` put the result to use.
"""
