"""Records the step once, and runs the record for many shadows at a time."""
