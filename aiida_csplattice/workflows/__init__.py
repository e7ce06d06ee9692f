"""The hull loop and its relaxers."""
