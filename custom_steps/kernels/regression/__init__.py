"""Kernels of the regression with group effects."""
