"""Find the stable ordered phases of an alloy on a lattice, with AiiDA."""

__version__ = "0.1.0"
