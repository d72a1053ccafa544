"""The sampler of responses that are not Gaussian, which its `sweep` describes."""
