"""Comparisons of groups, and associations between numbers."""
