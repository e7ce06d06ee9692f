"""On-lattice potentials and their fitting."""
