"""Severities that are made from others."""
