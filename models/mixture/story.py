"""The mixture in words: its equations, and what a fit found."""

from functools import partial

import numpy as np
import pandas as pd

from gibbsmith.core import compat, results
from gibbsmith.core.checks import counted
from gibbsmith.core.types import Result
from gibbsmith.models.mixture import analysis, plots
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.shared.narrative import Description, Figure, Story, estimate, number

#: The findings call the values in a smaller cluster strays, and not a group.
FEWEST_IN_A_GROUP = 3

#: Beyond this skewness, the findings warn against reading the clusters as populations.
SKEWED = 1.0


def describe(inputs: Inputs) -> Description:
    priors, values = inputs.priors, inputs.records
    # The mean of standardised data is zero but for rounding.
    mean = number(priors.mean if abs(priors.mean) > 1e-12 * inputs.unit else 0, inputs.unit)
    gamma = f"Gamma({priors.precision_shape:g}, rate {number(priors.precision_rate)})"
    equations, base = inputs.kernel.lines(mean, gamma)
    alpha = f"α ~ Gamma({priors.alpha_shape:g}, rate {priors.alpha_rate:g})"
    low, high = (number(value, inputs.unit) for value in (values.min(), values.max()))
    return Description(
        f"Dirichlet process mixture, {inputs.kernel.name} kernel",
        [*equations, f"G ~ DP(α, G₀), cut at {inputs.truncation} components except under Gibbs"],
        [*base, alpha if inputs.estimate_alpha else f"α = {inputs.alpha:g}"],
        [f"{counted(values.size, 'value')} of {inputs.name}, from {low} to {high}"],
        Figure(f"The histogram of {inputs.name}.", partial(plots.histogram, inputs)),
    )


def _findings(inputs: Inputs, idata: Result, clusters: pd.DataFrame) -> list[str]:
    attrs, counts = compat.group(idata, "posterior").attrs, results.draws_of(idata, "n_clusters")
    low, high = np.quantile(counts, [0.025, 0.975], method="nearest")
    largest = clusters.loc[clusters["records"].idxmax()]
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
        f"The {inputs.kernel.width} within a cluster is "
        f"{estimate(results.draws_of(idata, 'precision') ** -0.5)}.",
    ]
    if inputs.estimate_alpha:
        findings.append(f"The concentration α is {estimate(results.draws_of(idata, 'alpha'))}.")
    if abs(inputs.records.skew()) > SKEWED:
        findings += inputs.kernel.if_skewed
    if "elbo" in attrs:
        findings.append(f"The ELBO is {attrs['elbo']:,.2f}. Gibbs tends to find more clusters.")
    return findings


def tell(inputs: Inputs, idata: Result) -> Story:
    groups = inputs.records.groupby(analysis.partition(inputs, idata).to_numpy())
    clusters = groups.agg(records="size", mean="mean", lowest="min", highest="max")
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
    tables = {"The groups of the best partition": clusters.rename_axis("group")}
    return Story(_findings(inputs, idata, clusters), figures, tables)
