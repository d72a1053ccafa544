"""Speed and memory beside the peers. `make bench` runs them and rewrites the performance page."""

import os

# Set before NumPy loads, so that every contender has one core.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
