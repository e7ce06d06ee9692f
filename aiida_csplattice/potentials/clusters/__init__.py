"""Clusters of sites and their functions, which both kinds of potential are built from."""
