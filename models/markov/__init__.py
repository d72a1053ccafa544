"""High-order Markov chains."""
