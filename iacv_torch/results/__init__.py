"""What a run has found: history, summary, plot and comparison. Plain tensors and records."""
