"""Fitting a potential to energies. `fitting.fit` is the way in."""
