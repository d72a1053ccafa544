"""The Dirichlet process mixture's kernels, beside the collapsed sampler of `shared`."""
