"""The sweep steps of the mixture transition distribution and of the full Markov chain."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.kernels.markov import laplace as markov_laplace
from gibbsmith.custom_steps.kernels.markov import sweep as markov
from gibbsmith.custom_steps.kernels.markov import weights as markov_weights
from gibbsmith.custom_steps.kernels.shared.draws import dirichlet_rows
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.markov.rows import Rows

#: However large the data, a batch has a few draws, since each batch sets up its memory anew.
MOST_WORK = 100_000


class MTDSweep(SweepStep):
    """Updates ``lam`` and ``Q``. The lag indicators exist only inside a sweep, as counts.

    It is `given` the patterns, the prior and a proposal, which spans several modes, or fits the
    one mode of a long series, or is None. `places` says where each variable stands in θ.
    """

    def __init__(
        self, *, model: pm.Model, thin: int, given: tuple[Any, Floats, Any], places: dict[str, Ints]
    ) -> None:
        (self.patterns, self.prior, self.proposal), self.places = given, places
        work = self.patterns.cells.size + self.prior.size
        super().__init__(model=model, thin=thin, work=min(work, MOST_WORK))

    def advance(
        self, values: Mapping[str, np.ndarray], count: int, rng: np.random.Generator
    ) -> Values:
        theta = np.ones(self.prior.size)
        for name, places in self.places.items():
            theta[places] = values[name]
        given: Any = theta, self.patterns, self.prior, self.proposal, count, self.thin, rng
        if isinstance(self.proposal, markov_laplace.Laplace):
            draws = markov_laplace.sample(*given)
        elif isinstance(self.proposal, markov_weights.Quadratic):
            draws = markov_weights.sample(*given)[0]
        else:
            draws = markov.sample(*given)
        return {name: draws[:, places] for name, places in self.places.items()}


class ChainSweep(SweepStep):
    """Draws the rows of ``P`` from their exact `posterior`, so thinning changes nothing."""

    def __init__(self, *, model: pm.Model, posterior: Rows) -> None:
        super().__init__(model=model, thin=1, work=posterior.concentration.size)
        self.posterior = posterior

    def advance(
        self, values: Mapping[str, np.ndarray], count: int, rng: np.random.Generator
    ) -> Values:
        concentration = np.tile(self.posterior.concentration, (count, 1, 1))
        return self.posterior.pack(dirichlet_rows(concentration, rng))
