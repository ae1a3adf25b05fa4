"""Observed claims as they come: truncated, censored, tied, rounded and dated."""
