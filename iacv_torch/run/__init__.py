"""One fit: plan, step, evaluate, stop, restore, fail softly, save."""
