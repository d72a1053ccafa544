"""The spatial model and its fits, in words and figures."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize

from gibbsmith.core import results
from gibbsmith.core.checks import counted, factorize, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats, Result, Values
from gibbsmith.custom_steps.kernels.spatial.correlation import matern
from gibbsmith.custom_steps.kernels.spatial.priors import (
    LOG_RATIO_SD,
    STRETCH_SD,
    range_bounds,
    site_spacing,
)
from gibbsmith.models.shared.findings import Dependence, Estimate, Fact, Finding, Quantity, Shares
from gibbsmith.models.shared.narrative import Description, Figure, Report, number
from gibbsmith.models.shared.trend import reference_lines
from gibbsmith.models.spatial import draws, maps, plots
from gibbsmith.models.spatial.analysis import Predictor, Request
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.priors import EDGE_SHARE
from gibbsmith.models.spatial.residuals import neighbours_chance
from gibbsmith.models.spatial.variogram import read_directions, variogram

_PARTS = {
    "sigma2": "the lasting field",
    "sigma2_site": "lasting quirks of single sites",
    "sigma2_time": "the field that changes with time",
    "tau2": "noise in single records",
}
_KNOWN = "the known errors"

#: With more than this share of the draws at the grid's end, the range has only a lower bound.
UNBOUNDED_SHARE = 0.25

#: A report has a sentence for at most so many of the trend's terms.
MOST_TOLD = 4


def describe(records: Records) -> Description:
    """The equations, priors and sizes, without computing a default grid."""
    table, structure = records.table, records.structure
    parts, equations = ["trend", "u(s)"], ["u ~ GP(0, σ² R),  R = Matérn(distance / φ; ν)"]
    error = records.typical_error
    a, b = structure.powers
    nugget = f"γ²/(1 + γ²) ~ Beta({b:g}, {b:g})" if b else "p(γ²) ∝ 1/γ²"
    priors = [
        f"p(β, σ²) ∝ 1/(σ² + {number(error)})" if error else "p(β, σ²) ∝ 1/σ²",
        _smoothness(records),
        _on_grid("φ", structure.ranges, f"p(φ) ∝ 1/φ{f'^{1 - a:g}' * bool(a)}"),
        _on_grid("γ²", structure.nuggets, nugget),
    ]
    if structure.anisotropy:
        equations.append("distances shrink by √ratio along angle, and grow by as much across it")
        priors.append(f"log(ratio) cos(2 angle), log(ratio) sin(2 angle) ~ N(0, {STRETCH_SD:g}²)")
    if structure.neighbors:
        equations.append(f"each site depends on its {structure.neighbors:,} nearest earlier ones")
    if structure.site_noise:
        parts.append("a(s)")
        equations.append("a(s) ~ N(0, κσ²), one for each site")
        priors.append(f"log κ ~ N(0, {LOG_RATIO_SD:g}²)")
    if structure.time_field:
        parts.append("w(s, t)")
        in_time = "correlation ρ^|t − t′|" if "rho" in structure.free else "independent"
        in_unit = f", in {records.clock.unit}s" if records.clock.unit else ""
        equations.append(f"w(·, t) ~ GP(0, ωσ² R), {in_time} over time{in_unit}")
        priors.append(f"log ω ~ N(0, {LOG_RATIO_SD:g}²)")
        priors += [f"ρ ~ U({'0' if records.clock.unit else '−1'}, 1)"] * ("rho" in structure.free)
    sizes = f"{counted(records.rows.size, 'record')} at {counted(len(records.places), 'site')}"
    if table.time is not None:
        sizes += f" and {counted(len(records.time_labels), 'time')}"
    unit = table.distance_unit or "the unit of the coordinates"
    return Description(
        "Spatial Gaussian process",
        [
            f"{table.trend.name} = {' + '.join(parts)} + ε",
            f"trend = Dβ, with terms {', '.join(table.trend.terms)}",
            *reference_lines(table.trend),
            *equations,
            f"ε ~ N(0, τ²{f' + {table.se}²' * bool(error)}),  τ² = γ²σ²",
        ],
        priors,
        [
            f"{sizes}; {int((~table.trend.measured).sum()):,} missing",
            f"places from {table.coords[0]} and {table.coords[1]}, distances in {unit}",
        ],
        Figure(f"{table.trend.name} at the sites.", partial(plots.data, records), plots.MAP_SIZE),
    )


def _smoothness(records: Records) -> str:
    values = listing(records.structure.nu)
    if records.covariance.chooses_smoothness:
        return f"ν is chosen from the data, as the most probable of {values}"
    if records.structure.smoothness is None:
        return f"ν equally likely at {values}"
    return _on_grid("ν", records.structure.nu)


def _on_grid(symbol: str, axis: Floats | None, default: str = "") -> str:
    if axis is None:
        return f"{default}, on a grid chosen from the data"
    if axis.size == 1:
        return f"{symbol} = {axis[0]:g}"
    return f"{symbol} equally likely at {axis.size} values from {axis[0]:g} to {axis[-1]:g}"


def of_fit(predictor: Predictor, idata: Result) -> Report:
    """The findings, figures and checks of a report."""
    records = predictor.records
    table, sample = records.table, draws.read(records, idata)
    variances = _variances(records, idata, sample.psi)
    typical = float(np.median(sum(v for words, v in variances.items() if words != _KNOWN)))
    found = Dependence(
        f"Around its trend, {table.trend.name}",
        "correlation between neighbouring sites",
        neighbours_chance(records, typical),
    )
    mapped, figures = _map(records, predictor)
    findings: list[Finding]
    if found.clear:
        findings = [replace(found, more=[_reach(records, sample.psi)], notes=[mapped])]
        findings += _covariance(records, idata, sample.psi)
    else:
        caveat = (
            "So any pattern beyond the trend may be chance, and the range is mostly the prior's."
        )
        findings = [replace(found, notes=[caveat]), mapped]
    total = sum(variances.values())
    shares = {words: Estimate.of(values / total) for words, values in variances.items()}
    unclear = ["The data hardly tell that field from the noise."] * (not found.clear)
    findings.append(Shares("the variance about the trend", shares, notes=unclear))
    if "rho" in records.structure.free:
        subject = f"From one {records.clock.unit or 'time'} to the next, the changing field has a"
        findings.append(Quantity(f"{subject} correlation of", Estimate.of(sample.psi[:, 5])))
    beta = results.draws_of(idata, "beta")
    bounds = np.quantile(beta, [0.5, 0.025, 0.975], axis=0)
    index = pd.Index(table.trend.terms, name="term")
    coefficients = pd.DataFrame(bounds.T, index, ["median", "lower", "upper"])
    residuals = Figure("Least-squares residuals of the trend.", partial(plots.residuals, records))
    figures += _figures(records, idata)
    findings += _trend(records, beta)
    return Report(findings, figures, {"Trend": coefficients}, check_figures=[residuals])


def _reach(records: Records, psi: Floats) -> Finding:
    """The distance over which the correlation halves, as far as the data set it."""
    table, grid = records.table, records.covariance.grid.phi
    known = table.distance_unit
    unit = f" {known}" if known else ""
    notes = [f"Distances are in the units of {table.coords[0]} and {table.coords[1]}."] * (
        not known
    )
    halves = {
        nu: optimize.brentq(lambda u, nu=nu: matern(np.array([u]), 1.0, nu)[0] - 0.5, 0.0, 50.0)
        for nu in records.structure.nu
    }
    half = Estimate.of(psi[:, 1] * [halves[nu] for nu in psi[:, 0]])
    if half.centre < (spacing := site_spacing(records.places)) / 2:
        notes.append(
            f"Neighbouring sites are {number(spacing)}{unit} apart, so maps show mainly the trend."
        )
    # Draws within a factor of two of the default bound show a likelihood that has levelled off.
    longest = np.mean(psi[:, 1] > range_bounds(records.places)[1] / 2)
    why = "The region is too small to rule out a longer reach, so the grid's bound"
    if records.structure.ranges is not None:
        longest = np.mean(psi[:, 1] > np.sqrt(grid[-1] * grid[max(grid.size - 2, 0)]))
        why = "The largest of the given ranges"
        if grid.size == 1 or np.mean(psi[:, 1] < np.sqrt(grid[0] * grid[1])) > EDGE_SHARE:
            notes.append("That distance rests on the given ranges, and not on the data alone.")
    if longest > UNBOUNDED_SHARE:
        text = f"It halves over {number(half.lower)}{unit} or more."
        return Fact(text, notes=[f"{why} would set any figure beyond that.", *notes])
    notes = [f"{why} sets the upper end."] * bool(longest > EDGE_SHARE) + notes
    return Quantity("It halves over", half, unit, notes=notes)


def _variances(records: Records, idata: Result, psi: Floats) -> Values:
    """By its name in words, some draws of each part of the variance among the records.

    What the lasting field has in common at all the sites is the trend's, and is left out.
    """
    some = results.spaced(len(psi), 400)
    found = {
        words: results.draws_of(idata, key)[some]
        for key, words in _PARTS.items()
        if key in idata["posterior"]
    }
    first, second = np.random.default_rng(0).choice(records.site, (2, 1000))
    apart = np.linalg.norm(records.places[first] - records.places[second], axis=1)
    found[_PARTS["sigma2"]] *= [1 - matern(apart, phi, nu).mean() for nu, phi in psi[some, :2]]
    if error := float(np.mean(records.error_variances)):
        found[_KNOWN] = np.full(some.size, error)
    return found


def _covariance(records: Records, idata: Result, psi: Floats) -> list[Finding]:
    """The findings on any anisotropy, and on the smoothness."""
    table, structure = records.table, records.structure
    findings: list[Finding] = []
    if structure.anisotropy:
        ratio, angle = (results.draws_of(idata, name) for name in ("ratio", "angle"))
        # A ratio is never below 1. Isotropy is the origin of these coordinates.
        stretch = np.log(ratio) * np.array([f(np.radians(2 * angle)) for f in (np.cos, np.sin)])
        distance = (mean := stretch.mean(axis=1)) @ np.linalg.pinv(np.cov(stretch)) @ mean
        found = Dependence("The correlation", "dependence on direction", np.exp(-distance / 2))
        axis = "north" if table.lonlat else f"the {table.coords[1]} axis"
        more = [
            Quantity("Along its long axis it reaches", Estimate.of(ratio), " times as far"),
            Quantity(
                f"Clockwise from {axis}, that axis lies at",
                Estimate.of(draws.unwrap_angles(angle)),
                " degrees",
            ),
        ]
        findings.append(replace(found, more=more) if found.clear else found)
    if records.covariance.chooses_smoothness:
        text = (
            f"The smoothness ν is {psi[0, 0]:g}, chosen from the data as the most probable of "
            f"{listing(structure.nu)}. The panel has too many gaps to average over them."
        )
        findings.append(Fact(text))
    elif structure.nu.size > 1:
        odds = [f"{nu:g} ({np.mean(psi[:, 0] == nu):.0%})" for nu in structure.nu]
        findings.append(Fact(f"The smoothness ν has posterior probabilities {', '.join(odds)}."))
    return findings


def _trend(records: Records, beta: Floats) -> list[Finding]:
    """The first few coefficients that mean something alone: those in no interaction or curve."""
    trend = records.table.trend
    sources, spoken = trend.sources, trend.spoken
    alone = [
        (k, term)
        for k, (term, (source, used)) in enumerate(zip(trend.terms, sources, strict=True))
        if term in spoken
        and len(used) == 1
        and all(s == source or not used & u for s, u in sources)
    ]
    return [
        Quantity(f"In the trend, the coefficient of {spoken[term]} is", Estimate.of(beta[:, k]))
        for k, term in alone[:MOST_TOLD]
    ]


def _map(records: Records, predictor: Predictor) -> tuple[Finding, list[Figure]]:
    """What the map shows, and its figures; or why there is none.

    A covariate that varies within a site has no nearest value, and is held at a usual one.
    """
    table = records.table
    fitted, held, fill = table.data.iloc[records.rows], {}, []
    for name in (name for name in table.trend.covariates if name not in table.where):
        codes, labels = factorize(fitted[name], f"Column {name!r}")
        if pd.Series(codes).groupby(records.site).nunique().max() == 1:
            fill.append(name)
        else:
            held[name] = labels[0 if table.trend.is_categorical(name) else int(np.median(codes))]
    times = [records.time_labels[-1]] if records.timed else None
    try:
        found = maps.predict(predictor, 80, "hull", times, fill, Request(), held)
    except InputError as error:
        return Fact(f"There is no map. {error}"), []
    filled = f", with {', '.join(map(str, fill))} from the nearest site" if fill else ""
    held |= {table.time: times[0]} if times else {}
    where = " and ".join(f"{name} {shown(value)}" for name, value in held.items())
    where = f" for {where}" if where else ""
    dots = " Dots are the sites." * (len(records.places) <= plots.MOST_DOTS)
    figures = [
        Figure(
            f"The predictive {words} of {table.trend.name}{where}{filled}.{dots}",
            partial(plots.one_map, records, found, quantity, None),
            plots.MAP_SIZE,
        )
        for quantity, words in (("mean", "mean"), ("sd", "standard deviation"))
    ]
    low, high = float(found["mean"].min()), float(found["mean"].max())
    span = f"from {number(low, high - low)} to {number(high, high - low)}"
    return Fact(f"On the map{where}, predicted {table.trend.name} runs {span}."), figures


def _figures(records: Records, idata: Result) -> list[Figure]:
    """The posterior on the grid, and the variogram if the records give one."""
    grid = Figure("The posterior of the range and the nugget.", partial(plots.grid, records, idata))
    try:
        directions = read_directions(4 if records.structure.anisotropy else None)
        found = variogram(records, None, None, records.structure.nu[:1], directions)
    except InputError:
        return [grid]
    start = "the noise" + " plus the sites' quirks" * records.structure.site_noise
    start += " plus the known errors" * (records.table.se is not None)
    fields = "both fields" if records.structure.time_field else "the field"
    caption = (
        f"The variogram of the trend's residuals{' by direction' * (directions is not None)}"
        f"{', on a logarithmic axis of distance' * plots.needs_log_axis(found)}. The fitted "
        f"model's curve starts at {start} and rises by the variance of {fields}. It comes from the "
        "likelihood of all the records, so it need not pass through the points, least of all the "
        "distant ones."
    )
    draw = partial(plots.variogram, records, found, sample=draws.read(records, idata))
    return [grid, Figure(caption, draw)]
