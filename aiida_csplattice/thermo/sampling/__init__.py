"""Monte Carlo of a potential in a cell. It knows nothing of phases."""
