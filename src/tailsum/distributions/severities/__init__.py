"""Families for the size of a claim."""
