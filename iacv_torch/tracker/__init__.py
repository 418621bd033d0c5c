"""The front end for a plain PyTorch loop."""
