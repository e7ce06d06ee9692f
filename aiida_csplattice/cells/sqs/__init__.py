"""Special quasirandom structures: the `targets` to match, the `kernel` that anneals, and the `design` of a cell."""
