"""The output of DFT codes, and whether its energies can be trusted."""
