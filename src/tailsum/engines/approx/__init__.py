"""Closed-form approximations: to a total's distribution, and to its high quantiles."""
