"""The kernel of recurrent events: frailties and covariates, in turns with any baseline's kernel."""
