"""Every plot. Nothing that fits, scores or summarises imports these."""
