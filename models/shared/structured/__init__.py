"""Structured terms of a regression: curves, serial correlation and neighbouring areas."""
