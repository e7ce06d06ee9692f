"""Making a lattice from a name, a file or a structure. `load.load_lattice` is the way in."""
