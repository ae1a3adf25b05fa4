"""From dated claims to a plausible model of a year, and how unsure that model is."""
