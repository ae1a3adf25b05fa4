"""From observed claims to a model."""
