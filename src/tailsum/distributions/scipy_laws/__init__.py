"""SciPy's distributions as severities and counts."""
