"""Moves that the sweep adds where its plain Gibbs steps would be slow, or mix badly."""
