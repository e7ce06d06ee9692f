"""AiiDA nodes that wrap lattices, potentials, candidates, datasets and hulls."""
