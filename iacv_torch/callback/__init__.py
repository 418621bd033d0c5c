"""The only layer that knows Lightning."""
