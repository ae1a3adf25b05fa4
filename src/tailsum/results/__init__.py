"""What the engines return."""
