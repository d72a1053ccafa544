"""Latent Gaussian models: a sparse Cholesky factor, the Normal conditional on it, and two moves."""
