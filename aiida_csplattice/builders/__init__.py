"""The library's `order`, `sqs` and `short_range_order`: they read a user's input, and return results to write."""
