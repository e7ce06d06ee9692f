"""Which compositions a lattice allows, and how a cell is filled to reach one."""
