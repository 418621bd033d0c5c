"""Which samples a batch holds, and how to load them again."""
