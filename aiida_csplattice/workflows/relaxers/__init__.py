"""Relaxers: one adapter for each way of turning a start into a relaxed structure and its energy."""
