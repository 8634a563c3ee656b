"""The sampler and the quick fit of the additive model for many related series.

Read `problem` first, for the model and its symbols, and then `sampler`, for the order of the moves.
`chain` holds the state and the likelihood, and `bordered` the linear algebra. The moves are in
`series`, `shared`, `traits`, `spreads`, `regions` and `exchanges`. The quick fit is in `laplace`,
`expansion` and `surrogate`.
"""
