"""Quick point fits by which the workflow judges data. None of them is ever sampled."""
