"""Speed, memory, accuracy and stopping benchmarks. Run them with `python -m benchmarks.<name>`."""
