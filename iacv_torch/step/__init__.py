"""Runs the user's step again, and learns what its loss is made of."""
