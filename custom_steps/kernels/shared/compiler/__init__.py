"""Numba's pipeline, rearranged to compile a kernel and all that it calls as one program."""
