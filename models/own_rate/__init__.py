"""This package lets users write any rate in their own PyMC model, with the zoo's priors as parts.

`observe` adds the likelihood of a Poisson process, Σᵢ log λ(tᵢ) − ∫ λ e, for a rate λ that the user
gives as a function. `latent` gives a curve f with a zoo model's prior, for use within λ. Where λ =
a · f + b, that model's own step samples f.
"""
