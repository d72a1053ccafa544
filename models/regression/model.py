"""The regression as users meet it."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from gibbsmith.core import checks
from gibbsmith.core.types import Result, Seed
from gibbsmith.models.base import Model
from gibbsmith.models.regression import analysis, plots
from gibbsmith.models.regression.definition import RegressionDefinition
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.inputs import Table, tidied
from gibbsmith.models.shared import families
from gibbsmith.models.shared.outliers import OUTLIER_WEIGHT


class Regression(Model[RegressionDefinition]):
    """A regression with group effects, for measurements, yes or no, counts, amounts or ratings.

    Row i has the linear predictor η_i = offset_i + x_i β + z_i u, where the effects u of each level
    of a factor are Normal, with standard deviations and correlations that are learned.

    Parameters
    ----------
    data : DataFrame or dict of columns
        Rows with a missing entry are left out, with a warning.
    formula : str
        In lme4's syntax: ``"y ~ x + offset(log(hours)) + (1 + x | g) + (1 | a/b)"``.
    family : str
        ``"normal"`` or ``"student"`` for measurements, whose centre is η. ``"binomial"`` for a yes
        or no, or successes out of trials, whose log odds is η. ``"poisson"`` or
        ``"negative-binomial"`` for counts, and ``"gamma"`` for positive amounts, whose mean is
        exp η. ``"ordinal"`` for ratings, with P(y ≤ j) = logistic(cutpoint_j − η).
    nu : float or "estimate", optional
        The degrees of freedom of Student-t errors: 5 by default.
    trials : column name, optional
        The number of trials in each row of a binomial. ``cbind(yes, no) ~ ...`` needs none.
    se : column name, optional
        Known standard errors of measurements, which take the place of σ.
    censored : column name, optional
        For measurements: True or ``"left"`` where the value is at most the response, and
        ``"right"`` where it is at least that. Text such as ``"<1.0"`` in the response needs none.
    zero_inflated : bool
        For counts: whether a share of the rows is zero whatever their mean.
    priors : dict, optional
        By default, proper priors scaled to the data. A dict replaces any of ``beta_mean`` and
        ``beta_sd`` (a number, or a dict by term), ``sd_scale`` (a number, or a dict by effect),
        ``sd_centred``, ``sd_df``, ``corr_eta``, ``fit_mean`` and ``fit_sd``; and any of the
        family's own: ``sigma_scale``, ``sigma_df``, ``nu_shape``, ``nu_rate``, ``log_shape_mean``,
        ``log_shape_sd``, ``zero_a``, ``zero_b``, ``gap_scale`` and ``gap_df``.

    Examples
    --------
    >>> trial = gs.data.load("bacteria")
    >>> model = gs.Regression(trial, "infected ~ drug + week + (1 | child)", family="binomial")
    >>> idata = model.fit(random_seed=1)
    >>> bool(idata.posterior["beta"].sel(term="week").mean() < 0)
    True
    """

    _kind = RegressionDefinition

    def __init__(
        self,
        data: Any,
        formula: str,
        *,
        family: str = "normal",
        nu: float | str | None = None,
        trials: Hashable | None = None,
        se: Hashable | None = None,
        censored: Hashable | None = None,
        zero_inflated: bool = False,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        columns = {"trials": trials, "se": se, "censored": censored}
        chosen = families.choose(family, nu=nu, zero_inflated=zero_inflated, **columns)
        table = Table(tidied(data, formula, chosen), formula, chosen)
        self._definition = RegressionDefinition(table, priors)

    def effects(
        self, idata: Result, factor: Hashable | None = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """Tabulate how far each level of a factor departs from the population, as ``ranef`` does.

        Parameters
        ----------
        idata : result of `fit`
        factor : str, optional
            Such as ``"school"`` or ``"school:class"``. It is needed if there are several.
        prob : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            By level, with a row for each ``term``: the level's number of ``rows``, and the
            effect's ``mean``, ``sd``, ``lower`` and ``upper``.
        """
        table, draws = self._read(idata)
        prob = checks.probability(prob, "prob")
        return analysis.effects(table, draws, table.ranef.find(factor), prob)

    def outliers(
        self, idata: Result, *, threshold: float = OUTLIER_WEIGHT, prob: float = 0.95
    ) -> pd.DataFrame:
        """Rank the rows by their weight λ under Student-t errors, the lowest first.

        A typical row has a weight near 1. The fit discounts a distant one by giving it less.

        Parameters
        ----------
        idata : result of `fit`
        threshold : float
            A row is flagged if the posterior mean of its λ is below this.
        prob : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            By row: its ``value`` and ``fitted`` value; the ``mean``, ``median``, ``lower`` and
            ``upper`` of its λ; and the flag ``outlier``.
        """
        weights = analysis.weights(*self._read(idata), threshold, prob)
        return weights.sort_values("mean", kind="stable")

    def predict(
        self,
        idata: Result,
        new_data: Any,
        *,
        kind: str = "observation",
        prob: float = 0.95,
        random_seed: Seed = None,
    ) -> xr.Dataset:
        """Predict new rows, in known levels or new ones.

        Parameters
        ----------
        idata : result of `fit`
        new_data : DataFrame or dict of columns
            The covariates, offsets and factors; and for an observation, any standard errors or
            trials. A label that the model has not met is a new level, whose rows share effects.
        kind : {"observation", "signal"}
            A row's value, or its expected value: a centre, a probability or a mean count. For
            ratings it is each category's probability, along a further axis ``category``.
        prob : float
            The probability of the central interval.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.Dataset
            By ``row``: ``mean``, ``sd``, ``lower``, ``upper``, the flag ``new_group`` if any of
            its levels is new, and the joint ``draws``. Under a link, also the ``median``.
        """
        return self._of(idata).parameters(idata).predict(new_data, kind, prob, random_seed)

    def plot_coefficients(self, idata: Result, *, ax: Axes | None = None) -> Axes:
        """Plot the mean and 95% interval of each coefficient but the intercept."""
        table = self._of(idata).table
        return plots.coefficients(analysis.coefficients(table, idata), table, ax)

    def plot_effects(
        self,
        idata: Result,
        factor: Hashable | None = None,
        *,
        term: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot each level's effect with its 95% interval, for one `term`: by default the first.

        Of more than 40 levels, the 8 highest and the 8 lowest are named.
        """
        effects = self.effects(idata, factor)
        terms = list(effects["term"].unique())
        return plots.effects(effects, checks.one_of(term or terms[0], terms, "term"), ax)

    def plot_fit(self, idata: Result, x: Hashable | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the fitted line with its 95% band among the rows, and name the outliers.

        The line is the fixed part along the covariate `x`. If that interacts with a category of up
        to six levels, each level has a line. Other covariates are held at their medians or
        reference categories, and rows that are not categories are moved to match. Under a link, the
        line is the expected response in a group whose effects are zero. By default `x` is the first
        covariate; in ``diet * week``, where a category changes a slope, it is the number.
        """
        table, draws = self._read(idata)
        line = analysis.line(table, draws, x, 0.95)
        return plots.fit(table, line, analysis.usual_weights(table, draws), ax)

    def plot_residuals(self, idata: Result, *, ax: Axes | None = None) -> Axes:
        """Plot each row's residual against its fitted value, and name any outliers.

        For a response that is discrete, skewed or censored, these are randomised quantile residuals
        in one draw. If the model is true they are standard Normal, whatever the fitted value.
        """
        table, draws = self._read(idata)
        weights = analysis.usual_weights(table, draws)
        return plots.residuals(table, *analysis.residuals(table, draws), weights, ax)

    def _read(self, idata: Result) -> tuple[Table, Parameters]:
        definition = self._of(idata)
        return definition.table, definition.parameters(idata)


class RobustRegression(Regression):
    """A linear regression with group effects, and Student-t errors that discount outliers.

    It is `Regression` with ``family="student"``: row i has the value y_i = η_i + σ t_ν.

    Parameters
    ----------
    data : DataFrame or dict of columns
    formula : str
        In lme4's syntax: ``"y ~ x + (1 + x | g) + (1 | a/b)"``. Group terms are optional.
    nu : float or "estimate", optional
        The errors' degrees of freedom. ``math.inf`` gives Normal errors. By default it is 5, or
        with `se` infinite, so that a standard error is a standard deviation.
    se : column name, optional
        Known standard errors, which take the place of σ, as in a meta-analysis. With a finite
        `nu` they are the scales of the Student-t errors.
    censored : column name, optional
    priors : dict, optional
        These are as in `Regression`.

    Examples
    --------
    >>> teeth = gs.data.load("orthodont")
    >>> model = gs.RobustRegression(teeth, "distance ~ age * sex + (age | child)")
    >>> idata = model.fit(random_seed=1)
    >>> sorted(teeth.loc[model.outliers(idata).index[:2], "child"])
    ['M09', 'M13']
    """

    def __init__(
        self,
        data: Any,
        formula: str,
        *,
        nu: float | str | None = None,
        se: Hashable | None = None,
        censored: Hashable | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        if nu is None:
            nu = 5 if se is None else math.inf
        super().__init__(
            data, formula, family="student", nu=nu, se=se, censored=censored, priors=priors
        )
