"""A rate of the user's own, in a model of their own, which may hold the zoo's priors."""
