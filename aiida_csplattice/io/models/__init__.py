"""Fitted models: our potential file, and those of other programs."""
