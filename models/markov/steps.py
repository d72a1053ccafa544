"""The sweep steps of the mixture transition distribution and of the full Markov chain."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.markov import laplace as markov_laplace
from gibbsmith.custom_steps.kernels.markov import sweep as markov
from gibbsmith.custom_steps.kernels.shared.draws import dirichlet_rows
from gibbsmith.custom_steps.sweep import SweepStep


class MTDSweep(SweepStep):
    """Updates ``lam`` and ``Q``. The lag indicators exist only inside a sweep, as counts.

    It is `given` the patterns, the prior and a proposal, which spans several modes, or fits the
    one narrow mode of a long series, or is None.
    """

    def __init__(self, *, model: pm.Model, thin: int, given: tuple[Any, Floats, Any]) -> None:
        self.patterns, self.prior, self.proposal = given
        super().__init__(model=model, thin=thin, work=self.patterns.cells.size + self.prior.size)

    def advance(
        self, values: Mapping[str, np.ndarray], count: int, rng: np.random.Generator
    ) -> Values:
        theta = np.append(values.get("lam", 1.0), values["Q"])
        start = theta, self.patterns, self.prior
        if isinstance(self.proposal, markov_laplace.Laplace):
            draws = markov_laplace.sample(*start, self.proposal, count, self.thin, rng)
        else:
            draws = markov.sample(*start, self.proposal, count, self.thin, rng)
        order = self.patterns.cells.shape[1]
        return {"lam": draws[:, :order], "Q": draws[:, order:].reshape(count, *values["Q"].shape)}


class ChainSweep(SweepStep):
    """Draws the rows of ``P`` from their exact posterior, so thinning changes nothing."""

    def __init__(self, *, model: pm.Model, concentration: Floats) -> None:
        super().__init__(model=model, thin=1, work=concentration.size)
        self.concentration = concentration

    def advance(
        self, values: Mapping[str, np.ndarray], count: int, rng: np.random.Generator
    ) -> Values:
        return {"P": dirichlet_rows(np.tile(self.concentration, (count, 1, 1)), rng)}
