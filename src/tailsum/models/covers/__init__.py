"""Contracts, and their terms worked out."""
