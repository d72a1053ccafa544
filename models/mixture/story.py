"""The mixture in words: its equations, and what a fit found."""

from functools import partial

import numpy as np
import pandas as pd

from gibbsmith.core import compat, results
from gibbsmith.core.checks import counted
from gibbsmith.core.types import Result
from gibbsmith.models.mixture import analysis, plots
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.shared.narrative import Description, Figure, Story, interval, number

CHECK_POINTS, CHECK_DRAWS = 49, 1000

#: The findings call the values in a smaller cluster strays, and not a group.
FEWEST_IN_A_GROUP = 3

#: Beyond this skewness, the findings warn against reading the clusters as populations.
SKEWED = 1.0


def describe(inputs: Inputs) -> Description:
    priors, values = inputs.priors, inputs.records
    # The mean of standardised data is zero but for rounding.
    mean = number(priors.mean if abs(priors.mean) > 1e-12 * inputs.unit else 0, inputs.unit)
    gamma = f"Gamma({priors.precision_shape:g}, rate {number(priors.precision_rate)})"
    if inputs.prior.shared:
        equations = ["yᵢ ~ Normal(θᵢ, 1/φ)", "θᵢ ~ G"]
        base = [f"G₀: θ ~ Normal({mean}, {number(priors.sd)}²)", f"φ ~ {gamma}"]
    else:
        equations = ["yᵢ ~ Normal(θᵢ, 1/φᵢ)", "(θᵢ, φᵢ) ~ G"]
        base = [f"G₀: φ ~ {gamma}, θ | φ ~ Normal({mean}, 1/({priors.kappa:g} φ))"]
    alpha = f"α ~ Gamma({priors.alpha_shape:g}, rate {priors.alpha_rate:g})"
    low, high = (number(value, inputs.unit) for value in (values.min(), values.max()))
    return Description(
        f"Dirichlet process mixture, {inputs.kernel} kernel",
        [*equations, f"G ~ DP(α, G₀), cut at {inputs.truncation} components except under Gibbs"],
        [*base, alpha if inputs.estimate_alpha else f"α = {inputs.alpha:g}"],
        [f"{counted(values.size, 'value')} of {inputs.name}, from {low} to {high}"],
    )


def distribution_check(inputs: Inputs, idata: Result) -> pd.DataFrame:
    """The share of records below each of some points: observed, and in replicated data sets."""
    values = np.sort(inputs.records.to_numpy())
    distinct = np.unique(values)
    # Points midway between neighbours are fair to rounded data.
    targets = np.quantile(values, np.linspace(0, 1, CHECK_POINTS + 2)[1:-1])
    above = np.unique(np.searchsorted(distinct, targets).clip(1, distinct.size - 1))
    x = (distinct[above - 1] + distinct[above]) / 2
    fitted = analysis.cumulative(inputs, idata, x, CHECK_DRAWS)
    replicated = np.random.default_rng(0).binomial(values.size, fitted) / values.size
    lower, upper = np.quantile(replicated, [0.025, 0.975], axis=0)
    observed = np.searchsorted(values, x) / values.size
    columns = {"observed": observed, "expected": fitted.mean(axis=0)}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, x)


def _findings(inputs: Inputs, idata: Result, clusters: pd.DataFrame) -> list[str]:
    attrs, counts = compat.group(idata, "posterior").attrs, results.draws_of(idata, "n_clusters")
    low, high = np.quantile(counts, [0.025, 0.975], method="nearest")
    largest = clusters.loc[clusters["records"].idxmax()]
    sd = np.quantile(results.draws_of(idata, "precision") ** -0.5, [0.5, 0.025, 0.975])
    stray = clusters["records"] < min(FEWEST_IN_A_GROUP, largest["records"])
    strays = counted(int(clusters["records"][stray].sum()), "stray value")
    findings = [
        f"The {inputs.y.size:,} values of {inputs.name} are best summarised as "
        f"{counted(int((~stray).sum()), 'group')}{f' and {strays}' if stray.any() else ''}. "
        f"The largest group holds "
        f"{largest['records'] / inputs.y.size:.0%} of them, around "
        f"{number(largest['mean'], inputs.unit)}.",
        f"The density uses {counts.mean():.1f} Normal clusters on average (95% interval {low} to "
        f"{high}). Several may overlap to give one group its shape.",
        f"The {'' if inputs.prior.shared else 'typical '}standard deviation within a cluster is "
        f"{interval(*sd)}.",
    ]
    if inputs.estimate_alpha:
        alpha = np.quantile(results.draws_of(idata, "alpha"), [0.5, 0.025, 0.975])
        findings.append(f"The concentration α is {interval(*alpha)}.")
    if inputs.prior.shared and abs(inputs.records.skew()) > SKEWED:
        findings.append(
            "The data are skewed, and clusters of one width split a long tail into groups that "
            'need not be real. Compare kernel="location-scale", or a transform such as the log.'
        )
    if "elbo" in attrs:
        findings.append(f"The ELBO is {attrs['elbo']:,.2f}. Gibbs tends to find more clusters.")
    return findings


def tell(inputs: Inputs, idata: Result) -> Story:
    groups = inputs.records.groupby(analysis.partition(inputs, idata).to_numpy())
    clusters = groups.agg(records="size", mean="mean", lowest="min", highest="max")
    check = distribution_check(inputs, idata)
    inside = int(check["observed"].between(check["lower"], check["upper"]).sum())
    verdict = "reproduces" if inside >= 0.9 * len(check) else "misses part of"
    fits = {compat.group(idata, "posterior").attrs["sampler"]: idata}
    figures = [
        Figure(
            f"The density of {inputs.name}, with its 95% band, over the histogram.",
            partial(plots.density, inputs, fits, 0.95),
        ),
        Figure(
            "The probability that two records share a cluster.",
            partial(plots.coclustering, inputs, idata, None),
            plots.SQUARE,
        ),
        Figure("The posterior of the number of clusters.", partial(plots.cluster_count, fits)),
    ]
    if "variational" in compat.group_names(idata):
        figures.append(Figure("The ELBO from each start.", partial(plots.elbo, fits)))
    return Story(
        _findings(inputs, idata, clusters),
        figures,
        [
            f"The fit {verdict} the distribution of the data: the share of records below a point "
            f"lies within its 95% predictive band at {inside} of {counted(len(check), 'point')}."
        ],
        [
            Figure(
                "The distribution of the data against that of data sets replicated from the fit.",
                partial(plots.distribution_check, inputs.name, check),
            )
        ],
        {"The groups of the best partition": clusters.rename_axis("group")},
    )
