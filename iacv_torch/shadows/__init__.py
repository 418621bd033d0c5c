"""The stacked weights, and the replay of the user's optimizer on them."""
