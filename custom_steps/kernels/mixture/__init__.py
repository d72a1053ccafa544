"""The kernels of the mixture's variational fit, and of its results."""
