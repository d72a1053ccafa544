"""The printed form of the regression: its equations, priors and data."""

import math
from functools import partial

from gibbsmith.core.checks import counted, listing
from gibbsmith.custom_steps.kernels.shared.group_scales import POPULATION_DF
from gibbsmith.custom_steps.kernels.shared.likelihoods import BETA, HALF_T
from gibbsmith.models.regression import plots
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.priors import row_weights
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.shared.families.parameters import Prior
from gibbsmith.models.shared.narrative import Description, Figure, number
from gibbsmith.models.shared.trend import reference_lines


def _priors(table: Table, reparam: Reparameterization) -> list[str]:
    priors, ranef, lines = reparam.priors, table.ranef, []
    for term, sd in priors.beta_sd.items():
        normal = f"N({number(priors.beta_mean.get(term, 0.0), sd)}, {number(sd)}²)"
        lines.append(f"β[{term}] ~ {'flat' if sd == math.inf else normal}")
    if len(priors.beta_sd) < len(table.trend.terms):
        equal = row_weights(table) is None
        lines.append(
            f"{'other ' * bool(lines)}β ~ N(β₀, {number(priors.fit_sd)}² "
            f"{'n (XᵀX)' if equal else '(XᵀWX)'}⁻¹), where Xβ₀ is nearest to "
            f"{number(priors.fit_mean, priors.fit_sd)}"
            f"{' and W weighs categories equally' * (not equal)}"
        )
    lines += [f"{own.symbol} ~ {own.prior}" for own in reparam.own.values() if own.free]
    lines += [f"log σⱼ ~ StudentT({POPULATION_DF:g}, log σ, ω), within limits"] * bool(table.scales)
    for e, name in enumerate(table.effects):
        centred = ", at the covariates' means" * bool(reparam.uncentre[e : e + 1, e + 1 :].any())
        lines.append(f"sd[{name}] ~ {Prior(HALF_T, priors.sd_df, priors.sd_scale[name])}{centred}")
    if len(ranef.pairs):
        lines.append(f"correlations ~ LKJ({priors.corr_eta:g}), within each group term")
    for process in table.structured.dependent:
        prior = Prior(BETA, *(priors.own[key] for key in process.priors))
        lines.append(f"{process.dependence_words} ~ {prior}")
    return lines


def describe(table: Table, reparam: Reparameterization) -> Description:
    """The equations, priors and data sizes."""
    family, name = table.family, table.trend.name
    predictor = f"{'offsetᵢ + ' * bool(table.offsets)}xᵢβ{' + zᵢu' * bool(table.factors)}"
    terms, scales = table.structured.terms, table.scales
    equations = [table.formula, *family.equations(predictor + " + fᵢ" * bool(terms))]
    if scales:
        equations[1] = f"{equations[1].replace('σ²', 'σⱼ²')}, where j is the row's {scales.column}"
    equations += ["f is the sum of:"] * (len(terms) > 1) + [term.equation() for term in terms]
    if table.factors:
        equations.append("u ~ N(0, Σ) in each level of each factor")
    known = "" if family.se is None else f", with {family.known_words}s in {family.se}"
    sizes = [
        f"y: {name}, in {counted(table.rows.y.size, 'row')}{known}",
        *family.facts(table.rows.response, name),
        *[f"{counted(len(table.terms), 'term')}: {listing(table.terms)}"] * bool(table.terms),
        *reference_lines(table.trend, *table.ranef.terms),
        *(f"{counted(f.size, 'level')} of {f.name}: {listing(f.labels, 4)}" for f in table.factors),
        *(fact for term in terms for fact in term.facts()),
    ]
    if table.left_out:
        sizes.append(f"{counted(table.left_out, 'row')} with missing values left out")
    figure = Figure(
        f"The values of {table.trend.name}.", partial(plots.values, table), plots.values_size(table)
    )
    return Description(
        family.title if family.se is None else "Meta-analysis",
        equations,
        _priors(table, reparam),
        sizes,
        figure,
    )
