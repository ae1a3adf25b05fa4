"""Families that users write: what the base classes work out from one function."""
