"""Records tensor code as a graph of pure operators, and runs any part of that graph."""
