"""Cells of one size and composition: their distinct orderings, quasirandom ones, and short-range order."""
