"""The additive model: its formulas, its terms, the PyMC model and its curve."""
