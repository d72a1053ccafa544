"""The robust hierarchical model."""
