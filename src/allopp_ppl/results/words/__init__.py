"""A summary in plain sentences."""
