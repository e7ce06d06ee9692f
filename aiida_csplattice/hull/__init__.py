"""Lower convex hulls, their facets and chemical potentials."""
