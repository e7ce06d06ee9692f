"""The distinct orderings of one cell: `counting`, `enumeration`, `ranking`, `annealing`, and the `run` that chooses."""
