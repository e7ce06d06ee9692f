"""Equilibrium at finite temperature.

`sampling` runs Monte Carlo. `phases` turns the runs into free energies, and those into the equilibrium at one
temperature. `questions` asks for that equilibrium along a cooling, across a diagram or along an isotherm.
"""
