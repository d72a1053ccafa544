"""The mixture in words: its equations, and what a fit found."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from gibbsmith.core import compat, results
from gibbsmith.core.checks import counted
from gibbsmith.core.types import Result
from gibbsmith.models.mixture import plots
from gibbsmith.models.mixture.analysis import SURE, BestPartition
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.mixture.priors import EXCESS_SD, WITHIN, DirichletProcess
from gibbsmith.models.shared.findings import Estimate, Fact, Finding, Groups, Quantity
from gibbsmith.models.shared.narrative import (
    Description,
    Figure,
    Report,
    in_words,
    number,
)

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


def _equations(process: DirichletProcess, mean: str) -> tuple[list[str], list[str]]:
    """The lines of the likelihood and of the base measure G₀, given its mean as text."""
    given, prior, d = process.priors, process.prior, process.unit.size
    precision, family = ("Λ", "Wishart") if d > 1 else ("φ", "Gamma")
    inverse = "{}⁻¹".format if d > 1 else "1/{}".format
    a = "a" if prior.excess else f"{prior.shape:g}"
    kappa = f"κ ~ Gamma({prior.kappa_shape:g}, rate {prior.kappa_rate:g})"
    learned = [] if given.kappa else [kappa]
    if prior.typical_shape:
        law = f"{family}(shape {a}, rate {a} S)"
        mean_of_s = f"{number(process.unit[0] * WITHIN**0.5)}²"
        mean_of_s = f"{WITHIN:g} diag(variances)" if d > 1 else mean_of_s
        learned.append(f"S ~ {family}(shape {prior.typical_shape:g}, mean {mean_of_s})")
    else:
        rate = ", ".join(map(number, np.ravel(given.precision_rate)))
        law = f"Wishart(shape {a}, rate diag({rate}))" if d > 1 else f"Gamma({a}, rate {rate})"
    if prior.excess:
        learned.append(f"a − {prior.least_shape:g} ~ LogNormal(log {d}, {EXCESS_SD:g}²)")
    spread = inverse(f"({given.kappa:g} {precision})" if given.kappa else f"(κ {precision})")
    if process.shared:
        spread = f"{number(given.sd)}²" if given.sd else spread
        base = [f"G₀: θ ~ Normal({mean}, {spread})", f"{precision} ~ {law}", *learned]
        return [f"yᵢ ~ Normal(θᵢ, {inverse(precision)})", "θᵢ ~ G"], base
    base = [f"G₀: {precision} ~ {law}, θ | {precision} ~ Normal({mean}, {spread})", *learned]
    return [f"yᵢ ~ Normal(θᵢ, {inverse(f'{precision}ᵢ')})", f"(θᵢ, {precision}ᵢ) ~ G"], base


def describe(inputs: Inputs) -> Description:
    process, shown = inputs.process, len(plots.shown_columns(inputs))
    # The mean of standardised data is zero but for rounding.
    means = np.where(abs(inputs.mean) > 1e-12 * inputs.unit, inputs.mean, 0)
    mean = "; ".join(map(number, means, inputs.unit))
    equations, base = _equations(process, "m" if inputs.several else mean)
    alpha = f"α ~ Gamma({process.priors.alpha_shape:g}, rate {process.priors.alpha_rate:g})"
    alpha = alpha if process.estimate_alpha else f"α = {process.alpha:g}"
    caption = f"The histogram of {inputs.name}."
    if inputs.several:
        caption = "The records, by pairs of columns."
    return Description(
        f"Dirichlet process mixture, {process.kernel} kernel",
        [*equations, f"G ~ DP(α, G₀), cut at {inputs.truncation} components except under Gibbs"],
        [*base, *[f"m = ({mean})"] * inputs.several, alpha],
        _data(inputs),
        Figure(caption, partial(plots.data, inputs), plots.figure_size(shown)),
    )


def _headline(inputs: Inputs, table: pd.DataFrame) -> Groups:
    sizes, noun = table["records"], "record" if inputs.several else "value"
    stray = sizes < min(FEWEST_IN_A_GROUP, sizes.max())
    strays = f" and {counted(int(sizes[stray].sum()), f'stray {noun}')}" if stray.any() else ""
    subject, place = f"records of {inputs.unit.size} variables", ""
    if not inputs.several:
        subject = f"values of {inputs.name}"
        place = f", around {number(table['centre'][sizes.idxmax()], inputs.unit[0])}"
    count = int((~stray).sum())
    largest = f"The largest holds {sizes.max() / inputs.count:.0%} of them{place}."
    more = [Fact(largest)] * (count > 1)
    return Groups(f"The {inputs.count:,} {subject} are", "group", count, strays, more=more)


def _findings(best: BestPartition, table: pd.DataFrame) -> list[Finding]:
    inputs, idata = best.inputs, best.idata
    attrs, counts = compat.group(idata, "posterior").attrs, results.draws_of(idata, "n_clusters")
    low, high = np.quantile(counts, [0.025, 0.975], method="nearest")
    caveats = list(filter(None, [best.widened(table)]))
    if doubtful := int((best.certainty < SURE).sum()):
        caveats.append(
            f"There is doubt about {counted(doubtful, 'record')}, whose own group has a "
            f"probability below {SURE:g}. Groups that overlap may be one population that is not "
            "Normal."
        )
    used = (
        f"The density uses {low} to {high} Normal clusters in 95% of the draws. Several may "
        "overlap to give one group its shape, so the prior has much say in their number."
    )
    findings: list[Finding] = [replace(_headline(inputs, table), notes=caveats), Fact(used)]
    if inputs.process.is_semiconjugate:
        width = Estimate.of(results.draws_of(idata, "precision") ** -0.5)
        findings.append(Quantity("The standard deviation within a cluster is", width))
    if "elbo" in attrs:
        findings.append(
            Fact(f"The ELBO is {attrs['elbo']:,.2f}. Gibbs tends to find more clusters.")
        )
    return findings


def _tables(best: BestPartition, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    inputs, labels = best.inputs, best.inputs.records.columns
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
    order = np.argsort(best.certainty, kind="stable")[: (best.certainty < SURE).sum()]
    if order.size:
        odds = best.probabilities().iloc[order]
        odds = odds.loc[:, odds.max() >= 0.05].rename(columns="P({})".format).map("{:.2f}".format)
        odds.insert(0, "cluster", best.partition.to_numpy()[order])
        caption = (
            "The records in most doubt. Clusters come from the best partition of all the records, "
            "so a record's own need not be its likeliest."
        )
        tables[caption] = odds.rename_axis(index="record", columns=None)
    return tables


def of_fit(inputs: Inputs, idata: Result) -> Report:
    best, shown = BestPartition(inputs, idata), plots.shown_columns(inputs)
    table, size = best.table(0.95), plots.figure_size(len(shown))
    fits = {compat.group(idata, "posterior").attrs["sampler"]: idata}
    caption = f"The density of {inputs.name}, with its 95% band, over the histogram."
    if inputs.several:
        caption = "The density, with contours around 50% and 90% of its mass."
    main = [
        Figure(caption, partial(plots.density, inputs, fits, 0.95, shown), size),
        Figure("The records by cluster.", partial(plots.by_cluster, best, None), size),
    ]
    heat_map = partial(plots.coclustering, best, None)
    figures = [
        *(main[::-1] if inputs.several else main),
        Figure("The probability that two records share a cluster.", heat_map, plots.SQUARE),
        Figure("The posterior of the number of clusters.", partial(plots.cluster_count, fits)),
    ]
    if "variational" in compat.group_names(idata):
        figures.append(Figure("The ELBO from each start.", partial(plots.elbo, fits)))
    return Report(_findings(best, table), figures, _tables(best, table))
