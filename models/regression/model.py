"""The regression as users meet it."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from gibbsmith.core import checks
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Result, Seed
from gibbsmith.models.base import Model
from gibbsmith.models.regression import analysis, answers, meta, plots, term_plots
from gibbsmith.models.regression.definition import RegressionDefinition
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.inputs import Table, tidy_table
from gibbsmith.models.regression.scale import Scale
from gibbsmith.models.shared import families
from gibbsmith.models.shared.outliers import OUTLIER_WEIGHT
from gibbsmith.models.shared.structured.areas import Areas
from gibbsmith.models.shared.structured.serial import Serial


class Regression(Model[RegressionDefinition]):
    """A regression with group effects, for measurements, yes or no, counts, amounts or ratings.

    Row i has the linear predictor η_i = offset_i + x_i β + z_i u, where the effects u of each level
    of a factor are Normal, with standard deviations and correlations that are learned. Curves,
    serial correlation and effects of neighbouring areas may be added to it.

    Parameters
    ----------
    data : DataFrame or dict of columns
        Rows with a missing entry are left out, with a warning.
    formula : str
        In lme4's syntax: ``"y ~ x + offset(log(hours)) + (1 + x | g) + (1 | a/b)"``. It may
        add ``s(x)``, a curve, with any of ``k=``, ``by=`` and ``period=``; ``ar1(time)`` or
        ``ar1(time | id)``; and ``bym2(area)``.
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
    variance : column name, optional
        Their squares, in place of `se`, as tables of effect sizes hold them.
    censored : column name, optional
        For measurements: True or ``"left"`` where the value is at most the response, and
        ``"right"`` where it is at least that. Text such as ``"<1.0"`` in the response needs none.
    zero_inflated : bool
        For counts: whether a share of the rows is zero whatever their mean.
    scale_by : column name, optional
        For measurements: a category, each level of which has its own σ.
    adjacency : DataFrame, dict or GeoDataFrame, optional
        For ``bym2``: a table of pairs of neighbours, a dict of each area's neighbours, or polygons
        indexed by area.
    priors : dict, optional
        By default, proper priors scaled to the data. A dict replaces any of ``beta_mean`` and
        ``beta_sd`` (a number, or a dict by term), ``sd_scale`` (a number, or a dict by effect),
        ``sd_centred``, ``sd_df``, ``corr_eta``, ``fit_mean`` and ``fit_sd``; and any of the
        family's own: ``sigma_scale``, ``sigma_df``, ``nu_shape``, ``nu_rate``, ``log_shape_mean``,
        ``log_shape_sd``, ``zero_a``, ``zero_b``, ``gap_scale`` and ``gap_df``. ``bym2`` adds
        ``share_a`` and ``share_b``, and ``ar1`` adds ``autocorrelation_a`` and
        ``autocorrelation_b``. With `scale_by`, σ has ``sigma_median``, ``log_sigma_sd`` and
        ``omega_mean``.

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
        variance: Hashable | None = None,
        censored: Hashable | None = None,
        zero_inflated: bool = False,
        scale_by: Hashable | None = None,
        adjacency: Any = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        columns = {"trials": trials, "se": se, "variance": variance, "censored": censored}
        chosen = families.choose(family, nu=nu, zero_inflated=zero_inflated, **columns)
        table = tidy_table(data, formula, chosen, scale_by, adjacency)
        self._definition = RegressionDefinition(table, priors)

    def means(
        self,
        idata: Result,
        focus: Hashable | None = None,
        *,
        by: Any = None,
        at: Mapping[Hashable, Any] | None = None,
        back_transform: bool = False,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate the population's mean response at given values of some covariates.

        Those values are put into every fitted row, and the expected response is averaged over the
        rows and over the distribution of the group effects. It is in the response's own units: a
        probability, a mean count or a mean rating.

        Parameters
        ----------
        idata : result of `fit`
        focus : column name, optional
            The covariate of interest. Without it, the result is the overall mean.
        by : column name or list of them, optional
            Covariates at each of whose values the focus is shown.
        at : dict, optional
            A value, or a list of values, for any covariate or column of an offset. Without one,
            `focus` and `by` take each of their categories, each of up to 12 numbers, or else their
            10%, 50% and 90% quantiles. ``at={"hours": 1}`` turns counts into rates.
        back_transform : bool
            Whether to undo a logarithm of the response, which gives geometric means.
        prob : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            A column for each of `by` and for the `focus`; and ``mean``, ``sd``, ``lower`` and
            ``upper``.

        Examples
        --------
        >>> model = gs.Regression(gs.data.load("orthodont"), "distance ~ sex * age + (1 | child)")
        >>> model.means(model.fit(random_seed=1), "sex", at={"age": 14})["mean"].round().tolist()
        [24.0, 27.0]
        """
        table, draws = self._read(idata)
        question, prob = (
            answers.Question.read(table, focus, by, at),
            checks.probability(prob, "prob"),
        )
        return answers.means(draws, question, answers.back_transform(table, back_transform), prob)

    def contrasts(
        self,
        idata: Result,
        focus: Hashable,
        *,
        by: Any = None,
        at: Mapping[Hashable, Any] | None = None,
        reference: Any = None,
        ratio: bool = False,
        back_transform: bool = False,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Compare the mean at each value of a covariate with that at a reference value.

        Parameters
        ----------
        idata : result of `fit`
        focus, by, at
            As in `means`.
        reference : label or number, optional
            The value of the focus against which the others are set: by default the first.
        ratio : bool
            Whether to divide the means, and not subtract them. Of probabilities, that is a risk
            ratio.
        back_transform : bool
            Whether to compare the geometric means of a logged response.
        prob : float
            The probability of the central interval, which is for each row by itself.

        Returns
        -------
        pandas.DataFrame
            The columns of `means`, with ``reference``, and ``prob_greater``: the probability that
            this mean is above the reference's.
        """
        table, draws = self._read(idata)
        question, prob = (
            answers.Question.read(table, focus, by, at),
            checks.probability(prob, "prob"),
        )
        back = answers.back_transform(table, back_transform)
        return answers.contrasts(
            draws, question, reference, checks.flag(ratio, "ratio"), back, prob
        )

    def slopes(
        self,
        idata: Result,
        focus: Hashable,
        *,
        by: Any = None,
        at: Mapping[Hashable, Any] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate how fast the mean response changes with a number, or with a date in days.

        Parameters
        ----------
        idata : result of `fit`
        focus : column name
            The derivative is averaged over its values in the fitted rows, unless `at` gives some.
        by, at, prob
            As in `means`.

        Returns
        -------
        pandas.DataFrame
            The columns of `means`. That of the focus says ``"all"`` where it is averaged over.
        """
        table, draws = self._read(idata)
        question, prob = (
            answers.Question.read(table, focus, by, at),
            checks.probability(prob, "prob"),
        )
        return answers.slopes(draws, question, prob)

    def heterogeneity(
        self, idata: Result, *, back_transform: bool = False, prob: float = 0.95
    ) -> pd.DataFrame:
        """Tabulate how far the true effects differ among the studies of a meta-analysis.

        Parameters
        ----------
        idata : result of `fit`
        back_transform : bool
            Whether to give the first two rows as ratios, if the response is their logarithm.
        prob : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            The ``mean``, ``median``, ``sd``, ``lower`` and ``upper`` of the pooled ``mean``; of the
            ``prediction`` for a new study's true effect; of ``tau`` and ``tau2``; and of ``I2``,
            in percent. With covariates, the first two are at their averages, and the others are
            what they leave unexplained. Several factors also have a ``tau2`` and an ``I2`` each.
        """
        table, draws = self._read(idata)
        back = answers.back_transform(table, back_transform)
        return meta.heterogeneity(draws, back, checks.probability(prob, "prob"))

    def effects(
        self,
        idata: Result,
        factor: Hashable | None = None,
        *,
        threshold: float | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Tabulate how far each level of a factor departs from the population, as ``ranef`` does.

        Parameters
        ----------
        idata : result of `fit`
        factor : str, optional
            Such as ``"school"`` or ``"school:class"``; or the column of a ``bym2`` or the time of
            an ``ar1``. It is needed if there are several.
        threshold : float, optional
            The relative risk or other ratio that ``prob_greater`` is about: by default 1. For a
            measurement it is a difference, by default 0.
        prob : float
            The probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            By level, with a row for each ``term``: the level's number of ``rows``, and the
            effect's ``mean``, ``sd``, ``lower`` and ``upper``.

            For areas and times, or given a `threshold`, it adds the effect's exponential, which
            compares the level with a typical one that has the same covariates. That is
            ``relative_risk`` for counts, ``odds_ratio`` under a logit, and ``ratio_of_means`` for
            amounts, each with a ``_lower`` and an ``_upper``. Last comes ``prob_greater``, the
            probability that it exceeds the `threshold`.
        """
        draws, prob = self._read(idata)[1], checks.probability(prob, "prob")
        return analysis.effects(draws, factor, threshold, prob)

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
        back_transform: bool = False,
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
            Under ``ar1``, a new time is forecast from the fitted ones of its series.
        kind : {"observation", "signal"}
            A row's value, or its expected value: a centre, a probability or a mean count. For
            ratings it is each category's probability, along a further axis ``category``.
        back_transform : bool
            Whether to undo a logarithm or square root of the response, in each draw.
        prob : float
            The probability of the central interval.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.Dataset
            By ``row``: ``mean``, ``sd``, ``lower``, ``upper``, the flag ``new_group`` if any of
            its levels or times is new, and the joint ``draws``. Under a link or a back-transform,
            also the ``median``.
        """
        table, draws = self._read(idata)
        back = answers.back_transform(table, back_transform)
        return draws.predict(new_data, kind, prob, random_seed, back)

    def plot_means(
        self,
        idata: Result,
        focus: Hashable,
        by: Any = None,
        *,
        at: Mapping[Hashable, Any] | None = None,
        back_transform: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot `means` with their 95% intervals: a curve along a number, or a dot for a category.

        Each combination of `by` has a colour. Under a link, the curves are posterior medians.
        """
        table, draws = self._read(idata)
        along, places, cells, _ = answers.Question.read(table, focus, by, at)
        if along is None:
            raise InputError("plot_means needs a focus: the covariate along its axis.")
        scale = Scale.as_fitted(draws, answers.back_transform(table, back_transform))
        return plots.means(
            scale.curve(along, cells, places if places is None else np.sort(places)), ax
        )

    def plot_forest(self, idata: Result, *, ax: Axes | None = None) -> Axes:
        """Plot a meta-analysis: each study, the pooled estimate, and the prediction interval.

        A logged response, as in ``log(risk_ratio) ~ ...``, is shown as ratios on a log axis.
        """
        table, draws = self._read(idata)
        meta.require_known_errors(table, "plot_forest")
        return plots.forest(draws, ax)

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

        Of more than 40 levels, the 8 highest and the 8 lowest are named. The effects of an
        ``ar1`` are drawn along time, for its first six series.
        """
        effects = self.effects(idata, factor)
        span = analysis.find_process(self._of(idata).table, factor)
        if span and isinstance(span.term, Serial):
            return term_plots.series(span.term, effects, ax)
        terms = list(effects["term"].unique())
        term = checks.one_of(term or terms[0], terms, "term")
        return plots.effects(
            effects[effects["term"].to_numpy() == term],
            "departure" if span else f"effect on {term}",
            ax,
        )

    def plot_areas(
        self,
        idata: Result,
        polygons: Any,
        *,
        threshold: float | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Map each area's relative risk under ``bym2``, as `effects` gives it.

        Parameters
        ----------
        idata : result of `fit`
        polygons : geopandas.GeoDataFrame
            Indexed by area, or with the data's column of areas. Those outside the fit are grey.
        threshold : float, optional
            With it, the map shows the probability that the relative risk exceeds it.
        ax : matplotlib.axes.Axes, optional
        """
        table, draws = self._read(idata)
        areas = [term for term in table.structured.terms if isinstance(term, Areas)]
        if not areas:
            raise InputError("plot_areas is for a model with a term bym2(area).")
        found = analysis.effects(draws, areas[0].text, threshold, 0.95)
        return term_plots.areas(table, found, polygons, threshold, ax)

    def plot_fit(self, idata: Result, x: Hashable | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the `means` along the covariate `x` over the rows, and name any outliers.

        If `x` interacts with a category of up to six levels, each level has a line. The other
        covariates are averaged over, and rows that are not categories are moved to match. By
        default `x` is the first covariate; in ``diet * week``, where a category changes a slope, it
        is the number.
        """
        table, draws = self._read(idata)
        return plots.fit(table, analysis.line(draws, x), analysis.usual_weights(table, draws), ax)

    def plot_residuals(self, idata: Result, *, ax: Axes | None = None) -> Axes:
        """Plot each row's residual against its prediction, and name any outliers.

        Where groups are small, a measurement is left out of its own prediction. For a response that
        is discrete, skewed or censored, or has known errors, these are quantile residuals. If the
        model is true they are standard Normal, whatever the prediction.
        """
        table, draws = self._read(idata)
        return plots.residuals(draws, analysis.usual_weights(table, draws), ax)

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
    variance, censored, scale_by : column name, optional
    adjacency : DataFrame, dict or GeoDataFrame, optional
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
        variance: Hashable | None = None,
        censored: Hashable | None = None,
        scale_by: Hashable | None = None,
        adjacency: Any = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        if nu is None:
            nu = 5 if se is None and variance is None else math.inf
        columns: dict[str, Any] = {"se": se, "variance": variance, "censored": censored}
        columns |= {"scale_by": scale_by, "adjacency": adjacency}
        super().__init__(data, formula, family="student", nu=nu, priors=priors, **columns)
