"""All that a model must supply. `Model`, the report and saved fits use nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.random import Generator

from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.models.sampling import Sampler
from gibbsmith.models.shared.check import Check
from gibbsmith.models.shared.narrative import Description, Report
from gibbsmith.models.shared.residuals import Diagnosis

Replicate = Callable[[Result, Generator], Any]


class Observed(NamedTuple):
    """The observations, or *records*, on which a model is scored, checked and compared."""

    #: A named vector, whose coordinate says which record each is; in a sequence, its position.
    #: A record of several numbers adds a second axis.
    values: xr.DataArray
    #: The user's word for the records.
    name: str
    #: For a sequence, the labels of the states. `values` then holds positions among them.
    states: pd.Index | None = None
    #: For a sequence, the longest lag on which a state depends.
    order: int = 0
    #: The time of each record, if they follow one another. Cross-validation obeys it.
    clock: np.ndarray | None = None
    #: The names along the second axis, if its numbers are of different kinds. Some may be NaN.
    variables: Sequence[str] = ()
    #: False if each value stands for several records, which were too many to write out.
    complete: bool = True
    #: Whether each replicated state follows the data's earlier states, and not the replicate's.
    stepwise: bool = False
    #: Whether records that are numbers have probabilities, as counts do, and not densities.
    discrete: bool = False
    #: If any record is censored: −1 where its value is an upper limit, 1 a lower one, and else 0.
    side: np.ndarray | None = None
    #: What to try if the records' distribution fits badly, and a logarithm would not help.
    others: str = "another model"

    @property
    def size(self) -> int:
        """The number of records."""
        return len(self.values)

    def records(self) -> pd.Series:
        """The records in the user's own terms. Fits are comparable if these are equal."""
        series = self.values.to_series()
        if self.states is None:
            return series
        return pd.Series(self.states.to_numpy(object)[series], series.index, object, series.name)


class Definition(ABC):
    """Checked data and settings, with what follows from them.

    An `idata` is a fit of this definition, or some of its draws. Draws come back with the chains
    joined, along the first axis. PyMC models are declared in ``pm.Model(model=None)``.
    """

    methods: ClassVar[tuple[str, ...]] = ("gibbs", "nuts")
    observed: Observed
    #: Whether the Gibbs draws are exact and independent, so that R-hat is mere noise.
    exact = False
    #: Whether so many records are usual that a log-likelihood too large to keep earns no warning.
    often_large = False
    #: What to tell the user if the sampler leaves the range of floating-point numbers.
    breakdown = ""

    @abstractmethod
    def arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The data and settings. Their columns and keys are part of the saved format."""

    @classmethod
    @abstractmethod
    def restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        """The inverse of `arguments`, with no tidying. Arrays in the settings come as lists."""

    @abstractmethod
    def declare(self, method: str) -> pm.Model:
        """The PyMC model that a method fits."""

    @abstractmethod
    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        """The small steps, which together update every variable of the Gibbs model."""

    @abstractmethod
    def sampler(self, method: str) -> Sampler:
        """How a method fits, and turns its draws into a result's groups."""

    @abstractmethod
    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        """A PyMC model in which the records are observed, and draws of all its free variables."""

    @abstractmethod
    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Any]:
        """Draws from the prior, as a ``posterior`` of one chain, and data as draws × records."""

    @abstractmethod
    def log_prior(self, idata: Result) -> Values:
        """The log density of each top-level prior, to be summed within a draw."""

    @abstractmethod
    def log_likelihood(self, idata: Result) -> Floats:
        """The pointwise log-likelihood, as draws × records, from which LOO is computed.

        Its harmonic mean over the draws must estimate p(y_i | the other records). For records in
        time, it is log p(y_i | the earlier records, the parameters).
        """

    @abstractmethod
    def replicate(self, idata: Result, rng: Generator) -> Any:
        """New values of the records, as draws × records."""

    @abstractmethod
    def score(self, idata: Result, new_data: Any) -> pd.Series:
        """The log predictive density of other records; NaN where the fit says nothing of one."""

    @abstractmethod
    def split(self, fold: Ints) -> tuple[Self, Any] | None:
        """Hold out the records at the positions `fold`, for cross-validation.

        Returns the definition of the rest, and the held-out records in a form that its `score`
        takes; or None if too little is left to fit.
        """

    @abstractmethod
    def describe(self) -> Description:
        """The equations, priors and data."""

    @abstractmethod
    def report(self, idata: Result) -> Report:
        """The findings, tables and figures of a report. It must be reproducible."""

    def axes(self) -> dict[str, Any]:
        """The labels along a result's axes, except the records' axis and any numbered from 0."""
        return {}

    def checks(self, idata: Result) -> list[Check]:
        """Any predictive checks that take the place of the usual ones, the decisive one first."""
        return []

    def diagnosis(self, idata: Result) -> Diagnosis | None:
        """The records' residuals, if the model takes them for independent given its effects."""
        return None

    def asked(self, focus: Hashable | None = None, by: Any = None) -> Self:
        """This definition, whose `report` answers that question. It refuses one that it cannot."""
        raise InputError("focus and by are for a regression, whose report they set a question.")

    def for_checks(self) -> tuple[Observed, Replicate]:
        """The records that the predictive checks judge, and what replicates them."""
        return self.observed, self.replicate

    def criteria(self, idata: Result) -> dict[str, float]:
        """Whichever of ``log_evidence``, ``log_evidence_se`` and ``predictive_loss`` it has."""
        return {}
