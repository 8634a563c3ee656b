"""This package scores how well fits predict: by LOO, forward in time, and in backtests."""
