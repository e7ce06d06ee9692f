"""Find the stable ordered phases of an alloy on a lattice, with AiiDA.

The public API is `aiida_csplattice.api` and the entry points. Every other module is private.
"""

__version__ = "0.3.0"
