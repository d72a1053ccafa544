"""Robust regression with group effects."""
