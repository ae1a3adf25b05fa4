"""Extreme value theory: the tail, from the largest claims alone."""
