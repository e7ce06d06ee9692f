"""Configurational thermodynamics of a potential: Monte Carlo and phase diagrams."""
