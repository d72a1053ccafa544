"""The three ways to fit: by a sweep step, by NUTS, and by an approximation."""

import inspect
import logging
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.random import Generator

from gibbsmith.core import diagnostics, results
from gibbsmith.core.checks import counted, one_of
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Groups, Values
from gibbsmith.custom_steps.sweep import SweepStep, remove_transforms
from gibbsmith.models.running import Plan, Sample, one_blas_thread, sample_nuts, sample_sweeps

#: Makes the groups ``posterior`` and ``latent``, in the user's units, from chains × draws × … of
#: the statistics, the free variables and, under NUTS, the deterministics. It may warn.
Arrange = Callable[[Values, Generator], Groups]

#: Gives a chain, by its number, a dispersed natural value of every free variable.
Start = Callable[[int, Generator], Values]

_OWN_OPTIONS = ("draws", "tune", "chains", "thin", "cores", "random_seed", "progressbar")
_FIT_SETS = {*_OWN_OPTIONS, "model", "step"}
_FIT_NEEDS = {"trace", "return_inferencedata", "discard_tuned_samples", "var_names", "kwargs"}
_OPTIONS = sorted(set(inspect.signature(pm.sample).parameters) - _FIT_SETS - _FIT_NEEDS)


class Effort(NamedTuple):
    """A method's default amount of sampling, and how many values a draw takes to arrange."""

    draws: int = 1000
    tune: int = 1000
    thin: int = 1
    chains: int = 4
    width: int = 0


class Sweeps(NamedTuple):
    """Gibbs: ``step(model, thin)`` on a new `model`.

    The variable `large` is recorded only within the budget, and `unwanted` never. A `wait` is said
    before a step that is slow to build.
    """

    effort: Effort
    arrange: Arrange
    model: Callable[[], pm.Model]
    step: Callable[[pm.Model, int], SweepStep]
    start: Start
    large: str | None = None
    unwanted: tuple[str, ...] = ()
    wait: str | None = None

    def run(self, plan: Plan, rng: Generator, options: Mapping[str, Any]) -> Groups:
        for name in options:
            one_of(name, [*_OWN_OPTIONS, *_OPTIONS], "An option of fit('gibbs')")
        if self.wait and plan.progressbar is not False:
            logging.getLogger("pymc").info(self.wait)
        model = remove_transforms(self.model())
        step = self.step(model, plan.thin)
        starts = [self.start(chain, rng) for chain in range(plan.chains)]
        size = plan.chains * plan.draws * np.size(starts[0].get(str(self.large), ()))
        unrecorded = [*self.unwanted, *([str(self.large)] if size > results.BUDGET else [])]
        sample = sample_sweeps(model, step, starts, unrecorded, plan, options)
        groups = _groups(sample, self.arrange, plan, rng)
        # Objects carry to `arrange` what no array could, and a file cannot hold them.
        boxes = tuple(k for k, (kind, _) in step.stats_dtypes_shapes.items() if kind is object)
        stats = groups["sample_stats"]
        packed = [name for name in stats.variables if name.startswith(boxes)]
        return groups | {"sample_stats": stats.drop_vars(packed)}


class Nuts(NamedTuple):
    """NUTS on a new `model`, from PyMC's own starts unless `start` gives others."""

    effort: Effort
    arrange: Arrange
    model: Callable[[], pm.Model]
    target_accept: float | None = None
    start: Start | None = None

    def run(self, plan: Plan, rng: Generator, options: Mapping[str, Any]) -> Groups:
        for name in options:
            known = [*_OWN_OPTIONS, *_OPTIONS, "target_accept", "max_treedepth", "nuts"]
            one_of(name, known, "An option of fit('nuts')")
        own: dict[str, Any] = {"target_accept": self.target_accept} if self.target_accept else {}
        if self.start:
            starts = [self.start(chain, rng) for chain in range(plan.chains)]
            # Other samplers take one start for all chains.
            own["initvals"] = starts if options.get("nuts_sampler", "pymc") == "pymc" else starts[0]
        sample = sample_nuts(self.model(), plan, own | dict(options))
        return _groups(sample, self.arrange, plan, rng)


class Approximation(NamedTuple):
    """Any other method, which makes its own groups."""

    effort: Effort
    run: Callable[[Plan, Generator, Mapping[str, Any]], Groups]


Sampler = Sweeps | Nuts | Approximation


def _groups(sample: Sample, arrange: Arrange, plan: Plan, rng: Generator) -> Groups:
    stats = {str(name): values.to_numpy() for name, values in sample.stats.data_vars.items()}
    with one_blas_thread():
        groups = arrange(stats | sample.draws, rng)
    posterior = groups["posterior"]
    posterior.attrs |= sample.attrs | {"tune": plan.tune, "thin": plan.thin}
    where = {"chain": posterior["chain"], "draw": posterior["draw"]}
    return groups | {"sample_stats": sample.stats.assign_coords(where)}


def warn_unless_converged(posterior: Any, stats: Any) -> None:
    """Warn of chains that disagree, and of divergences."""
    label, rhat = diagnostics.worst_rhat(posterior)
    if rhat > diagnostics.BAD_RHAT:
        warn(
            f"The chains disagree about {label} (R-hat {rhat:.2f}), so this fit is not to be "
            "trusted. Raise tune and draws."
        )
    divergences = int(stats["diverging"].sum()) if "diverging" in stats else 0
    if divergences:
        warn(
            f"NUTS had {counted(divergences, 'divergence')}, so it may have missed a part of the "
            'posterior. Raise target_accept, or compare with method="gibbs".'
        )
