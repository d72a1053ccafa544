"""The Dirichlet process mixture."""
