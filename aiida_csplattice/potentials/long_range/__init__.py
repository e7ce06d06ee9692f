"""Interactions that no cutoff holds. In a supercell, each is a matrix of pair interactions."""
