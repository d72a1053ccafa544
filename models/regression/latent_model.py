"""A regression as a latent Gaussian model (Rue, Martino and Chopin, 2009).

Given the *hyperparameters*, which are all the scales and the family's own parameters, everything
else is one Normal *latent* vector. Its sparse part is the group effects and the processes, and its
dense part is ``coef`` and the curves' coefficients.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.kernels.latent.gaussian import NormalPrior, System
from gibbsmith.custom_steps.kernels.shared import mixed_model
from gibbsmith.custom_steps.kernels.shared.likelihoods import BETA, FIXED
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.regression.scale_by import POPULATION
from gibbsmith.models.regression.sweeper import Point, vector
from gibbsmith.models.shared.families.parameters import Prior
from gibbsmith.models.shared.structured.base import TermDraws

#: The most multiplications in one conditional, which then takes about a second.
MOST_WORK = 2e9

_SCALES = "spread", "partial", "term_sd", "dependence"


class State(NamedTuple):
    """One draw, or arrays with a row for each. `lam` is empty but under Student-t errors."""

    hyper: Floats
    latent: Floats
    lam: Floats


class LatentModel:
    """The way between the PyMC model's variables and a `State`, and the latent vector's prior.

    `parts` has the place of each variable among the hyperparameters, and `own` that of all the
    family's. `priors` has a row for each hyperparameter, as the kernels take them.
    """

    def __init__(self, table: Table, reparam: Reparameterization) -> None:
        self.terms, self.design, self.coef_prior = (
            table.structured,
            reparam.design(table),
            reparam.hyper,
        )
        none = Prior(FIXED, 0.0, np.empty(0))
        priors = {name: reparam.scale_priors.get(name, none) for name in _SCALES}
        sizes = {name: prior.second.size for name, prior in priors.items()}
        priors |= {name: own.prior for name, own in reparam.own.items()}
        sizes |= {name: np.size(own.start) for name, own in reparam.own.items()}
        if table.scales:
            priors["sigma_by"], sizes["sigma_by"] = Prior(FIXED, 0.0), len(table.scales.labels)
        ends = np.cumsum([0, *sizes.values()]).tolist()
        self.parts = {name: slice(*ends[k : k + 2]) for k, name in enumerate(sizes)}
        self.own = slice(ends[len(_SCALES)], ends[len(_SCALES) + len(reparam.own)])
        self.priors = np.empty((ends[-1], 3))
        for name, prior in priors.items():
            self.priors[self.parts[name]] = np.transpose(np.broadcast_arrays(*prior))
        #: Which hyperparameters lie between 0 and 1. The others are positive.
        self.unit = self.priors[:, 0] == BETA
        #: By its name in the PyMC model, each variable among the hyperparameters.
        self.variables = {name: self.parts[name] for name in reparam.scale_priors}
        self.variables |= {k: self.parts[k] for k in reparam.free}
        self._scalars = [name for name in reparam.free if not reparam.own[name].dim]
        if table.scales:
            self.variables["sigma"] = self.parts["sigma_by"]
        self._effects, self._pairs = int(self.design.starts[-1]), table.ranef.pairs
        self.system = self._system(table)

    def _system(self, table: Table) -> System:
        design, terms, rows = self.design, self.terms, table.rows
        shift, starts = self._effects - terms.width, design.starts
        node = [starts[e] + rows.level[:, k] for e, k in enumerate(design.factor)]
        node += [shift + slot for slot in terms.slots(rows.place)]
        z = np.ones((rows.y.size, len(node)))
        z[:, : len(design.z)] = design.z.T
        self._cells = np.r_[np.c_[(np.arange(len(design.z)),) * 2], self._pairs].T
        self._levels = np.diff(starts)[self._cells[0]]
        pattern = [
            starts[pair, None] + np.arange(n)
            for pair, n in zip(self._cells.T, self._levels, strict=True)
        ]
        pattern += [shift + span.values.start + span.term.pattern for span in terms.processes]
        sums = [shift + s.values.start + each for s in terms.processes for each in s.term.sums]
        nodes, size = np.array(node, dtype=np.int64).reshape(-1, rows.y.size).T, shift + terms.size
        try:
            if size * (len(design.x) + terms.width + len(sums)) > MOST_WORK / 20:
                raise MemoryError
            x, entries = (
                np.hstack([design.x.T, rows.basis]),
                np.hstack([self._cells[:, :0], *pattern]),
            )
            system = System(nodes, z, np.ascontiguousarray(x), size, entries, sums)
            if system.work > MOST_WORK:
                raise MemoryError
        except MemoryError:
            raise InputError(
                f"This model is too large: with s(), ar1(), bym2() or scale_by, all its {size:,} "
                "effects are drawn together, and they are too many or too closely linked. Drop a "
                "large crossed factor, lower k, or write bs(x, df=5) for a curve."
            ) from None
        return system

    def free(self, hyper: Floats, which: Ints) -> Floats:
        """The logs or logits of some hyperparameters."""
        values = hyper[which]
        return np.log(values / (1 - values * self.unit[which]))

    def with_free(self, hyper: Floats, which: Ints, free: Floats) -> Floats:
        """A copy of the hyperparameters, in which some have these logs or logits."""
        hyper, odds = hyper.copy(), np.exp(free)
        hyper[which] = odds / (1 + odds * self.unit[which])
        return hyper

    def group_scales(self, hyper: Floats) -> tuple[Floats, Floats]:
        """Views of the σ_j of ``scale_by``, and of their typical value and ω."""
        return hyper[self.variables["sigma"]], hyper[self.own][-len(POPULATION) :]

    def _scales(self, hyper: Floats) -> Floats:
        """The group effects' sds and partial correlations, as their kernels take them."""
        return hyper[: self.parts["partial"].stop].copy()

    def _of_terms(self, hyper: Floats, values: Floats) -> TermDraws:
        return TermDraws(values, *(hyper[..., self.parts[name]] for name in _SCALES[2:]))

    def prior(self, hyper: Floats) -> NormalPrior:
        """The latent vector's prior."""
        entries, dense, log_det = [], [self.coef_prior.precision], 0.0
        if self._effects:
            precision = mixed_model.effects_precision(self._scales(hyper), self.design.pairs)
            entries.append(precision[self._cells[0], self._cells[1]].repeat(self._levels))
            log_det -= 2 * self._log_root(hyper)
        sd, dependence = hyper[self.parts["term_sd"]], hyper[self.parts["dependence"]]
        for k, span in enumerate(self.terms.spans):
            own, its = span.term.precision(sd[span.sd], dependence[span.dependence])
            (dense if k < len(self.terms.curves) else entries).append(own)
            log_det += its
        precision = np.concatenate(dense)
        mean = np.zeros(precision.size)
        mean[: self.coef_prior.mean.size] = self.coef_prior.mean
        return NormalPrior(
            np.concatenate(entries) if entries else mean[:0], precision, mean, log_det
        )

    def _log_root(self, hyper: Floats) -> float:
        """log |L| over all the levels, where the group effects are L times ``raw``."""
        partial = hyper[self.parts["partial"]]
        factors = np.concatenate(
            [hyper[self.parts["spread"]], 2 * np.sqrt(partial * (1 - partial))]
        )
        return float(self._levels @ np.log(factors))

    def log_jacobian(self, values: Point) -> float:
        """What turns a log density of the `free` values and the latent vector into PyMC's."""
        hyper = self.state(values).hyper
        total, every = self._log_root(hyper), self._of_terms(hyper, vector(values, "term_raw"))
        for span in self.terms.spans:
            raw, sd, dependence = span.of(every)
            logs = np.log(span.term.scale(sd, dependence))
            total += logs.sum() - sum(logs[each[0]] for each in span.term.sums)
            total -= 0.5 * np.sum(span.term.means(raw) ** 2)
        for place in self.variables.values():
            total -= np.log(hyper[place] * (1 - hyper[place] * self.unit[place])).sum()
        return total

    def state(self, values: Point) -> State:
        hyper, width = self.priors[:, 1].copy(), self.terms.width
        for name, place in self.variables.items():
            hyper[place] = values[name]
        effects = vector(values, "raw") if self._effects else np.empty(0)
        if self._effects:
            mixed_model.unwhiten(
                self._scales(hyper), self.design.pairs, self.design.starts, effects
            )
        own = self.terms.to_values(*self._of_terms(hyper, vector(values, "term_raw")))
        sparse = np.empty(self.system.size)
        sparse[self.system.rank] = np.concatenate([effects, own[width:]])
        return State(
            hyper, np.concatenate([sparse, values["coef"], own[:width]]), vector(values, "lam")
        )

    def named(self, draws: State, rng: Generator) -> Values:
        """The inverse of `state`, for rows of draws."""
        found = {name: draws.hyper[:, place] for name, place in self.variables.items()}
        found |= {name: found[name][:, 0] for name in self._scalars}
        sparse, dense = draws.latent[:, self.system.rank], draws.latent[:, self.system.size :]
        found["coef"], curves = np.split(dense, [len(self.design.x)], axis=1)
        if self._effects:
            found["raw"] = np.ascontiguousarray(sparse[:, : self._effects])
            for hyper, row in zip(draws.hyper, found["raw"], strict=True):
                mixed_model.whiten(self._scales(hyper), self.design.pairs, self.design.starts, row)
        if self.terms:
            values = np.hstack([curves, sparse[:, self._effects :]])
            found["term_raw"] = self.terms.to_raw(self._of_terms(draws.hyper, values), rng)
        return found | ({"lam": draws.lam} if draws.lam.size else {})
