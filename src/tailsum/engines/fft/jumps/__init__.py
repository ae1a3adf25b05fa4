"""Quantiles at or near jumps that no lattice could resolve in good time."""
