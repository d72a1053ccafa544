"""Example data sets, and the reader for your own files."""

from gibbsmith.data.examples import load

__all__ = ["load"]
