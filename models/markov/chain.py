"""The full Markov chain, whose class is in `model`."""

from gibbsmith.models.markov.model import MarkovChain as MarkovChain
