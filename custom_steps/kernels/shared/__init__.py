"""Kernels that the public steps, or several models, use."""
