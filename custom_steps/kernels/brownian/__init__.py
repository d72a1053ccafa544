"""Kernels of the mixture of Brownian motions."""
