"""The kernels of the robust hierarchical model."""
