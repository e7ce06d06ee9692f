"""The low-rank potential."""
