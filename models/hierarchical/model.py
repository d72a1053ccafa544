"""The robust hierarchical model as users meet it."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from gibbsmith.core import checks
from gibbsmith.core.labels import Known
from gibbsmith.core.types import Result, Seed
from gibbsmith.models.base import Model
from gibbsmith.models.hierarchical import analysis, plots
from gibbsmith.models.hierarchical.definition import Hierarchy
from gibbsmith.models.hierarchical.inputs import Columns, tidied
from gibbsmith.models.shared.contrasts import contrasts
from gibbsmith.models.shared.outliers import OUTLIER_WEIGHT


class RobustHierarchical(Model[Hierarchy]):
    """Group centres with partial pooling, and Student-t errors that discount outliers.

    Unit i of group j has the value y_i = θ_j + σ_j t_ν / √n_i, the mean of n_i records. The group
    centres are θ_j ~ N(μ, τ²), and the group scales σ_j are pooled towards a common σ as far as the
    data show them to be alike: log σ_j ~ t₂(log σ, ω), with σ and ω learned.

    Parameters
    ----------
    data : DataFrame or dict of columns
        Rows with a missing entry are left out, with a warning.
    value, group : column names
        The measurement, and its group: an instrument type, a laboratory, a site.
    count : column name, optional
        How many records each row's value is the mean of. By default, one.
    unit : column name, optional
        Rows of one unit in one group are averaged, and their records counted. By default each row
        is a unit, labelled by the table's index.
    nu : float or "estimate"
        The errors' degrees of freedom. ``math.inf`` gives Normal errors.
    priors : dict, "paper" or "paper-stated", optional
        By default, proper priors scaled to the data. A dict replaces any of ``mu_mean``,
        ``mu_sd``, ``tau_scale``, ``sigma_median``, ``log_sigma_sd``, ``omega_mean``, ``nu_shape``
        and ``nu_rate``. Any of ``alpha``, ``sigma2_shape`` and ``sigma2_rate`` selects the paper's
        inverse Gamma prior for the σ_j², whose spread is fixed.
        ``"paper"`` is what the paper's printed updates sample, and
        ``"paper-stated"`` what its text states; both suit only values on a scale near 1.

    Examples
    --------
    >>> model = gs.RobustHierarchical(gs.data.load("michelson"), "speed", "experiment")
    >>> idata = model.fit(random_seed=1)
    >>> model.outliers(idata)[["group", "value"]].head(1).to_dict("records")
    [{'group': 3, 'value': 620.0}]
    """

    _kind = Hierarchy

    def __init__(
        self,
        data: Any,
        value: Hashable,
        group: Hashable,
        *,
        count: Hashable | None = None,
        unit: Hashable | None = None,
        nu: float | str = 5,
        priors: str | Mapping[str, float] | None = None,
    ) -> None:
        columns = Columns(value, group, count, unit)
        self._definition = Hierarchy(tidied(data, columns), columns, nu, priors)

    def group_summary(self) -> pd.DataFrame:
        """Describe the data by group, with a last row for all groups together.

        Returns
        -------
        pandas.DataFrame
            The number of ``units``, the ``mean`` and ``sd`` of their values, and their
            ``records_mean``, ``records_min`` and ``records_max``.
        """
        return analysis.group_summary(self._definition.inputs)

    def contrasts(
        self,
        idata: Result,
        focus: Hashable | None = None,
        *,
        reference: Any = None,
        ratio: bool = False,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Compare each group's centre θ with that of a reference group.

        Parameters
        ----------
        idata : result of `fit`
        focus : column name, optional
            The column of groups, which is all that this model can compare.
        reference : label, optional
            By default the first group.
        ratio : bool
            Whether to divide the centres, and not subtract them.
        prob : float
            The probability of the central interval, which is for each row by itself.

        Returns
        -------
        pandas.DataFrame
            A row for each other group, with its ``reference``; the ``mean``, ``sd``, ``lower`` and
            ``upper`` of the contrast; and ``prob_greater``, the probability that its θ is higher.
        """
        fit = self._of(idata).asked(focus).posterior(idata)
        groups, name = fit.inputs.groups, fit.inputs.columns.group
        base = (
            0
            if reference is None
            else Known(groups, "reference").require([reference], "is not among")[0]
        )
        options = checks.flag(ratio, "ratio"), checks.probability(prob, "prob")
        return contrasts({}, name, groups, fit.theta[:, None], int(base), *options)

    def outliers(
        self, idata: Result, *, threshold: float = OUTLIER_WEIGHT, prob: float = 0.95
    ) -> pd.DataFrame:
        """Rank the units by their weight λ, the lowest first.

        A typical unit has a weight near 1. The fit discounts a distant one by giving it less.

        Parameters
        ----------
        idata : result of `fit`
        threshold : float
            A unit is flagged if the posterior mean of its λ is below this.
        prob : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            By unit: its ``group``, ``value`` and ``count``; the ``mean``, ``median``, ``lower``
            and ``upper`` of its λ; and the flag ``outlier``.
        """
        return self._posterior(idata).weights(threshold, prob).sort_values("mean", kind="stable")

    def bayesian_p_values(self, idata: Result) -> pd.Series:
        """The probability that a replicate of each unit lies further from θ than the unit does.

        As in the paper, the replicate has the unit's own weight λ. So the check is lenient: with
        ``nu=5``, no outlier can score much below 0.05.

        Parameters
        ----------
        idata : result of `fit`

        Returns
        -------
        pandas.Series
            By unit.
        """
        return self._posterior(idata).p_values()

    def predict(
        self,
        idata: Result,
        new_data: Any,
        *,
        kind: str = "observation",
        prob: float = 0.95,
        random_seed: Seed = None,
    ) -> xr.Dataset:
        """Predict new units, in known groups or new ones.

        Parameters
        ----------
        idata : result of `fit`
        new_data : DataFrame or dict of columns
            The group column, and optionally the count column; without it, each row is one record.
            A label that the model has not met is a new group, whose rows share one θ and σ_j.
            Another spelling of a fitted label, such as ``"1"`` for 1, is that group.
        kind : {"observation", "signal"}
            A unit's value, or the centre θ of its group.
        prob : float
            The probability of the central interval.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.Dataset
            By ``row``: ``mean``, ``sd``, ``lower``, ``upper``, the flag ``new_group``, and the
            joint ``draws``.
        """
        return self._posterior(idata).predict(new_data, kind, prob, random_seed)

    def plot_shrinkage(self, idata: Result, *, ax: Axes | None = None) -> Axes:
        """Plot each group's raw mean beside the median and 95% interval of its θ."""
        return plots.shrinkage(self._posterior(idata), ax)

    def plot_weights(
        self, idata: Result, *, threshold: float = OUTLIER_WEIGHT, ax: Axes | None = None
    ) -> Axes:
        """Plot the mean and 95% interval of each unit's λ. `threshold` is that of `outliers`."""
        fit = self._posterior(idata)
        return plots.weight_intervals(fit.inputs, fit.weights(threshold), ax)

    def plot_outliers(
        self, idata: Result, *, threshold: float = OUTLIER_WEIGHT, ax: Axes | None = None
    ) -> Axes:
        """Plot the mean of each unit's λ against its median, and name the outliers."""
        fit = self._posterior(idata)
        return plots.outliers(fit.inputs, fit.weights(threshold), ax)

    def plot_residuals(
        self, idata: Result, *, threshold: float = OUTLIER_WEIGHT, ax: Axes | None = None
    ) -> Axes:
        """Plot each unit's residual against its predicted value, and name the outliers.

        If the groups hold fewer than ten units on average, each is left out of its own prediction.
        """
        fit = self._posterior(idata)
        return plots.residuals(fit, None if fit.normal else fit.weights(threshold), ax)

    def _posterior(self, idata: Result) -> analysis.Posterior:
        return self._of(idata).posterior(idata)
