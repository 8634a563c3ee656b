"""The priors of hyperparameters and the law of overdispersed counts, as kernels read them."""
