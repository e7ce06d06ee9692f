"""Tables of energies."""
