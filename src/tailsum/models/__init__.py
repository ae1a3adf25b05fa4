"""Descriptions of a year's losses. They compute nothing heavy."""
