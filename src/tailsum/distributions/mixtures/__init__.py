"""Severities that are drawn from one of many others."""
