"""The language of filters and derived columns that are given as text."""
