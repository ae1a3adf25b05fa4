"""A model's derivatives in its parameters, and parameters that meet targets."""
