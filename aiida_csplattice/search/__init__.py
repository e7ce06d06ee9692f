"""Searches for the low-energy orderings of a potential."""
