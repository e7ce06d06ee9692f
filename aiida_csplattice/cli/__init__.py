"""The ``csplattice`` command."""
