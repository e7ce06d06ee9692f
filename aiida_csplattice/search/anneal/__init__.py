"""Annealing of supercells that are too large to sweep."""
