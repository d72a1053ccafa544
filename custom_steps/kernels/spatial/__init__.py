"""The kernels of the spatial model."""
