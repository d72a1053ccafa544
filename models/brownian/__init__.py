"""The mixture of Brownian motions."""
