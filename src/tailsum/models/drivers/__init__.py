"""Factors that several risks share, and the risks that they drive."""
