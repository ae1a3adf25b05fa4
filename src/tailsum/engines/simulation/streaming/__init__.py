"""Passes over years that are not kept, and their checkpoints."""
