"""Starting, resuming, reading and sharing campaigns."""
