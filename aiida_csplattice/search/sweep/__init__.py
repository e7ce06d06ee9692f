"""The exhaustive search: every labelling of every distinct supercell."""
