"""Which candidates to relax next, and when to stop."""
