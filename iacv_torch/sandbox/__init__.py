"""Runs the user's code without leaving a mark."""
