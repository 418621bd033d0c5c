"""Each rule gives the gradients of a stack of shadows. Scoring gives their held-out losses."""
