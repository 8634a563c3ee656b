"""How well fits predict: LOO, comparison and stacking."""
