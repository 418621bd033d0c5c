"""Runs the user's own step for each shadow, on the batch without its fold. It reads nothing."""
