"""File formats that hold structures or sites."""
