"""Which sampler fits a model, for how long by default, and where its chains start.

A family whose rows are Normal given weights gets the collapsed Gibbs sampler. Any other gets the
transport sampler, which runs the same elimination on a Gaussian surrogate. Structured terms and
``scale_by`` need the latent sampler, which draws all the effects together, under any family.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from gibbsmith.core.threads import one_blas_thread
from gibbsmith.core.types import Values
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design
from gibbsmith.models.regression import pilot, propriety, starts
from gibbsmith.models.regression.collapsed import CollapsedSweeper
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.latent import LatentSweeper
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.regression.surrogate import TransportSweeper
from gibbsmith.models.regression.sweeper import Sweeper
from gibbsmith.models.sampling import Effort, Start

#: Small data get several sweeps for each draw, which then cost little beside recording it.
#: Jumps succeed only now and then, so a model with one gets four times as many.
ROWS_IN_A_DRAW = 10_000
MOST_SWEEPS = 2

#: By default a chain keeps about so many values of the effects, in no fewer draws than this.
VALUES_IN_A_CHAIN, FEWEST_DRAWS = 10_000_000, 200

#: The transport sampler is thinned until so many draws are worth one that is fresh; but by no more
#: than this, and beyond 4 only while a chain visits fewer elements than this.
DRAWS_IN_A_TIME, MOST_THINNING, MOST_COST = 2.5, 50, 4_000_000_000

#: Its chains keep fewer draws, down to this number, if their sweeps would visit more elements.
COST_OF_A_CHAIN, ENOUGH_DRAWS = 50_000_000, 400

#: The latent sampler aims at the first number of effective draws in a chain; or at fewer, down to
#: the second, where those would take more multiplications than this. It stops short at the third.
AIMED_AT, ENOUGH, AFFORDABLE, MOST_WORK = 500, 200, 1e9, 2e11

#: The least autocorrelation time of a model whose `blurring` sd has a slow tail that pilots miss.
BLURRED_TIME = 50.0


class Engine(NamedTuple):
    """A sampler with a workspace of its own, its default effort, and its chains' starts."""

    sweeper: Sweeper | LatentSweeper
    effort: Effort
    start: Start


def prepare(table: Table, reparam: Reparameterization) -> Engine:
    """The sampler of ``fit("gibbs")``."""
    with one_blas_thread():
        if table.structured or table.scales:
            return _latent(table, reparam)
        return (_collapsed if table.family.conjugate else _transport)(table, reparam)


def for_nuts(table: Table, reparam: Reparameterization) -> tuple[Effort, Start]:
    """The default effort of NUTS, and its starts, which are in the modes that Gibbs would find."""
    values, design = int(table.ranef.starts[-1]) + table.structured.size, reparam.design(table)
    names = ["coef", *reparam.scale_priors, *["raw"] * bool(table.factors), *reparam.free]
    names += ["term_raw"] * bool(table.structured) + ["sigma"] * bool(table.scales)
    plain = table.family.conjugate and not (table.structured or table.scales)
    found = _collapsed(table, reparam).start if plain else None

    def start(chain: int, rng: Generator) -> Values:
        every = found(chain, rng) if found else _dispersed(table, design, reparam, rng)
        return {name: every[name] for name in names}

    return Effort(_draws(values), width=2 * values), start


def _dispersed(table: Table, design: Design, reparam: Reparameterization, rng: Generator) -> Values:
    values = starts.dispersed(design, reparam, rng)
    return values | ({"sigma": table.scales.within(values["sigma"])} if table.scales else {})


def _draws(values: int) -> int:
    return int(np.clip(VALUES_IN_A_CHAIN // max(values, 1), FEWEST_DRAWS, 1000))


def _collapsed(table: Table, reparam: Reparameterization) -> Engine:
    nu = None if reparam.own["nu"].free else reparam.own["nu"].start
    sweeper = CollapsedSweeper(reparam.design(table), reparam.hyper, nu, reparam.unit)
    count = _draws(values := int(table.ranef.starts[-1]))
    most = MOST_SWEEPS * (4 if sweeper.jump else 1)
    thin = int(np.clip(ROWS_IN_A_DRAW // table.rows.y.size, 1, most))
    thin *= 4 if propriety.nearly_improper(table, nu) else 1
    effort = Effort(count, count // 5, max(thin, round(math.sqrt(1000 / count))), width=values)

    def start(chain: int, rng: Generator) -> Values:
        if chain == 0:
            sweeper.modes = starts.find_modes(sweeper, table, reparam, rng)
        return starts.start(sweeper, reparam, chain, rng)

    return Engine(sweeper, effort, start)


def _pilot(sweeper: Any, design: Design, table: Table, reparam: Reparameterization) -> pilot.Pilot:
    family, response = table.family, table.rows.response
    first = _dispersed(table, design, reparam, np.random.default_rng(0))
    first["coef"] *= 0

    def resolution(values: Values) -> float:
        own = {name: each.start for name, each in reparam.own.items()}
        return family.resolution(response, own | values)

    first = {name: first[name] for name in sweeper.names}
    return pilot.run(sweeper, first, family.start(response), resolution)


def _latent(table: Table, reparam: Reparameterization) -> Engine:
    sweeper = LatentSweeper(table, reparam)
    found = _pilot(sweeper, sweeper.model.design, table, reparam)
    values = int(table.ranef.starts[-1]) + table.structured.size
    time = max(found.time, BLURRED_TIME * bool(table.blurring))
    effective = np.clip(AFFORDABLE / (time * sweeper.cost), ENOUGH, AIMED_AT)
    sweeps = min(effective * time, max(MOST_WORK / sweeper.cost, 4 * ENOUGH))
    count = max(round(max(sweeps, AFFORDABLE / sweeper.cost), -2), ENOUGH_DRAWS)
    count = int(min(count, _draws(values)))
    effort = Effort(
        count, count // 10, min(math.ceil(sweeps / count - 0.2), MOST_THINNING) or 1, width=values
    )
    return Engine(sweeper, effort, lambda chain, _: found.starts[chain % len(found.starts)])


def _transport(table: Table, reparam: Reparameterization) -> Engine:
    family, response, design = table.family, table.rows.response, reparam.design(table)
    given = family.likelihood(response), reparam.origin(table), reparam.own
    sweeper = TransportSweeper(design, reparam.hyper, *given)
    found = _pilot(sweeper, design, table, reparam)
    values = int(table.ranef.starts[-1])
    count = min(_draws(values), max(round(COST_OF_A_CHAIN // sweeper.cost, -2), ENOUGH_DRAWS))
    thin = int(np.clip(ROWS_IN_A_DRAW // table.rows.y.size, 1, MOST_SWEEPS))
    most = np.clip(MOST_COST // (count * sweeper.cost), 4, MOST_THINNING)
    wanted = max(found.time / DRAWS_IN_A_TIME, 1) * max(ENOUGH_DRAWS / count, 1)
    thin = int(np.clip(round(wanted), thin, most))
    effort = Effort(count, count // 10, thin, width=values)
    return Engine(sweeper, effort, lambda chain, _: found.starts[chain % len(found.starts)])
