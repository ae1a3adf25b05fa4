"""The search for the parameters that fit best, and for their intervals."""
