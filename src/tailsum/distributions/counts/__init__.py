"""Families for the number of claims."""
