"""The mixture in words: its equations, and what a fit found."""

from functools import partial

import numpy as np
import pandas as pd

from gibbsmith.core import compat, results
from gibbsmith.core.checks import counted
from gibbsmith.core.types import Result
from gibbsmith.models.mixture import pairs, plots
from gibbsmith.models.mixture.clusters import SURE, Grouping
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.shared.narrative import Description, Figure, Story, estimate, in_words, number

#: The findings call the records in a smaller cluster strays, and not a group.
FEWEST_IN_A_GROUP = 3


def _data(inputs: Inputs) -> list[str]:
    lines = [f"{counted(inputs.count, 'record')} of {inputs.unit.size} variables"] * inputs.several
    for j, name in enumerate(inputs.names):
        values, width = inputs.records.iloc[:, j], inputs.resolution[j]
        low, high = (number(value, inputs.unit[j]) for value in (values.min(), values.max()))
        line = f"{counted(values.count(), 'value')} of {name}, from {low} to {high}"
        line += f", rounded to {width:g}" if width else ""
        lines.append(line + (f"; {absent:,} missing" if (absent := values.isna().sum()) else ""))
    return lines


def describe(inputs: Inputs) -> Description:
    priors, shown = inputs.priors, len(pairs.chosen(inputs, None))
    # The mean of standardised data is zero but for rounding.
    means = np.where(abs(inputs.mean) > 1e-12 * inputs.unit, inputs.mean, 0)
    mean = "; ".join(map(number, means, inputs.unit))
    equations, base = inputs.kernel.lines("m" if inputs.several else mean)
    alpha = f"α ~ Gamma({priors.alpha_shape:g}, rate {priors.alpha_rate:g})"
    alpha = alpha if inputs.estimate_alpha else f"α = {inputs.alpha:g}"
    caption = (
        "The records, by pairs of columns." if shown > 1 else f"The histogram of {inputs.name}."
    )
    return Description(
        f"Dirichlet process mixture, {inputs.kernel.name} kernel",
        [*equations, f"G ~ DP(α, G₀), cut at {inputs.truncation} components except under Gibbs"],
        [*base, *[f"m = ({mean})"] * inputs.several, alpha],
        _data(inputs),
        Figure(caption, partial(plots.data, inputs), pairs.size(shown)),
    )


def _headline(inputs: Inputs, table: pd.DataFrame) -> str:
    sizes, noun = table["records"], "record" if inputs.several else "value"
    stray = sizes < min(FEWEST_IN_A_GROUP, sizes.max())
    strays = f" and {counted(int(sizes[stray].sum()), f'stray {noun}')}" if stray.any() else ""
    subject, place = f"records of {inputs.unit.size} variables", ""
    if not inputs.several:
        subject = f"values of {inputs.name}"
        place = f", around {number(table['centre'][sizes.idxmax()], inputs.unit[0])}"
    return (
        f"The {inputs.count:,} {subject} are best summarised as "
        f"{counted(int((~stray).sum()), 'group')}{strays}. The largest group holds "
        f"{sizes.max() / inputs.count:.0%} of them{place}."
    )


def _findings(grouping: Grouping, table: pd.DataFrame) -> list[str]:
    inputs, idata = grouping.inputs, grouping.idata
    attrs, counts = compat.group(idata, "posterior").attrs, results.draws_of(idata, "n_clusters")
    low, high = np.quantile(counts, [0.025, 0.975], method="nearest")
    findings = [
        _headline(inputs, table),
        f"The density uses {counts.mean():.1f} Normal clusters on average (95% interval {low} to "
        f"{high}). Several may overlap to give one group its shape.",
    ]
    if doubtful := int((grouping.certainty < SURE).sum()):
        findings.append(
            f"There is doubt about {counted(doubtful, 'record')}, whose own group has a "
            f"probability below {SURE:g}."
        )
    if inputs.kernel.shared and not inputs.several:
        width = estimate(results.draws_of(idata, "precision") ** -0.5)
        findings.append(f"The standard deviation within a cluster is {width}.")
    if inputs.estimate_alpha:
        findings.append(f"The concentration α is {estimate(results.draws_of(idata, 'alpha'))}.")
    if doubt := grouping.widened(table):
        findings.append(doubt)
    if "elbo" in attrs:
        findings.append(f"The ELBO is {attrs['elbo']:,.2f}. Gibbs tends to find more clusters.")
    return findings


def _tables(grouping: Grouping, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    inputs, labels = grouping.inputs, grouping.inputs.records.columns
    groups = table[["records"]].assign(share=in_words(table, "share"))
    tables = {"The groups, with 95% intervals": groups}
    for name, words in (("centre", "centres"), ("spread", "standard deviations")):
        if inputs.several:
            cells = [in_words(table, name, f"[{label}]") for label in labels]
            own = pd.DataFrame(dict(zip(inputs.names, cells, strict=True)), table.index)
            # The longer side runs down the page.
            wide = own.shape[1] > max(len(own), 4)
            own = own.T.rename(columns="cluster {}".format).rename_axis("variable") if wide else own
            tables[f"The groups' {words}"] = own.rename_axis(columns=None)
        else:
            groups[name] = in_words(table, name)
    order = np.argsort(grouping.certainty, kind="stable")[: (grouping.certainty < SURE).sum()]
    if order.size:
        odds = grouping.probabilities().iloc[order]
        odds = odds.loc[:, odds.max() >= 0.05].rename(columns="P({})".format).map("{:.2f}".format)
        odds.insert(0, "cluster", grouping.partition.to_numpy()[order])
        caption = (
            "The records in most doubt. Clusters come from the best partition of all the records, "
            "so a record's own need not be its likeliest."
        )
        tables[caption] = odds.rename_axis(index="record", columns=None)
    return tables


def tell(inputs: Inputs, idata: Result) -> Story:
    grouping, shown = Grouping(inputs, idata), pairs.chosen(inputs, None)
    table, size = grouping.table(0.95), pairs.size(len(shown))
    fits = {compat.group(idata, "posterior").attrs["sampler"]: idata}
    caption = f"The density of {inputs.name}, with its 95% band, over the histogram."
    if inputs.several:
        caption = "The density, with contours around 50% and 90% of its mass."
    main = [
        Figure(caption, partial(plots.density, inputs, fits, 0.95, shown), size),
        Figure("The records by cluster.", partial(plots.by_cluster, grouping, None), size),
    ]
    figures = [
        *(main[::-1] if inputs.several else main),
        Figure(
            "The probability that two records share a cluster.",
            partial(plots.coclustering, grouping, None),
            plots.SQUARE,
        ),
        Figure("The posterior of the number of clusters.", partial(plots.cluster_count, fits)),
    ]
    if "variational" in compat.group_names(idata):
        figures.append(Figure("The ELBO from each start.", partial(plots.elbo, fits)))
    return Story(_findings(grouping, table), figures, _tables(grouping, table))
