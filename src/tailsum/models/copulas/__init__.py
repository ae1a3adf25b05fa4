"""Copulas: how the levels of several lines move together."""
