"""The questions that users ask. Each finds the equilibria that it needs, and reads its answer from them."""
