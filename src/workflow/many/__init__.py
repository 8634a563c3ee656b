"""This package fits one model to each of many series, separately."""
