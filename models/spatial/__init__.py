"""The Matérn spatial model."""
