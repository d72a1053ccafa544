"""The kernels of the Markov chains."""
