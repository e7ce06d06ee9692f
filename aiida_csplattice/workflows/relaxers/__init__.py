"""One adapter per relaxer."""
