"""Parent lattices, supercells, orderings and the mapping of structures onto them."""
