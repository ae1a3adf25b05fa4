"""The algorithms that turn a model into figures."""
