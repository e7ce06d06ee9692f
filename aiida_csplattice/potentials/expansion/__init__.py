"""The cluster expansion, with or without a guide."""
