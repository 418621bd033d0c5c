"""Follows a run without knowing Lightning: plans, steps, evaluates, stops and reports."""
