"""Counts, severities and their combinators."""
