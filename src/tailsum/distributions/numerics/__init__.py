"""Arithmetic and quadrature behind the distributions. It knows no family."""
