"""Contracts, and what they make of a risk."""
