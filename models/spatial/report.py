"""The spatial model and its fits, in words and figures."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize

from gibbsmith.core import results
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats, Result
from gibbsmith.custom_steps.kernels.spatial.correlation import matern
from gibbsmith.custom_steps.kernels.spatial.priors import (
    LOG_RATIO_SD,
    STRETCH_SD,
    range_bounds,
    site_spacing,
)
from gibbsmith.models.shared.narrative import Description, Figure, Report, estimate, number
from gibbsmith.models.shared.trend import reference_lines
from gibbsmith.models.spatial import draws, maps, plots
from gibbsmith.models.spatial.analysis import Predictor, Request
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.priors import EDGE_SHARE
from gibbsmith.models.spatial.variogram import read_directions, variogram

_PARTS = {
    "sigma2": "the lasting field",
    "sigma2_site": "lasting quirks of single sites",
    "sigma2_time": "the field that changes with time",
    "tau2": "noise in single records",
}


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
    name, known = table.trend.name, table.distance_unit
    unit = f" {known}" if known else ""
    in_units = "" if known else f", in the units of {table.coords[0]} and {table.coords[1]}"
    halves = {
        nu: optimize.brentq(lambda u, nu=nu: matern(np.array([u]), 1.0, nu)[0] - 0.5, 0.0, 50.0)
        for nu in records.structure.nu
    }
    half = sample.psi[:, 1] * [halves[nu] for nu in sample.psi[:, 0]]
    spacing = site_spacing(records.places)
    headline = (
        f"Around its trend, the correlation of {name} between places halves over "
        f"{estimate(half, unit)}{in_units}."
    )
    if np.median(half) < spacing / 2:
        headline += " Sites lie farther apart than that, so maps show mainly the trend."
    # Draws within a factor of two of the default bound show a likelihood that has levelled off.
    longest = np.mean(sample.psi[:, 1] > range_bounds(records.places)[1] / 2)
    if records.structure.ranges is None and longest > EDGE_SHARE:
        headline += " The region is too small to rule out a longer reach."
    variances = {
        words: results.draws_of(idata, key)
        for key, words in _PARTS.items()
        if key in idata["posterior"]
    }
    total = sum(variances.values())
    shares = [f"{np.mean(values / total):.0%} from {words}" for words, values in variances.items()]
    shares[0] = shares[0].replace("from", "comes from", 1)
    findings = [
        headline,
        f"Neighbouring sites are {number(spacing)}{unit} apart{', in those units' * (not known)}.",
        f"Of the variance about the trend, {', '.join(shares)}.",
    ]
    if records.structure.anisotropy:
        axis = "north" if table.lonlat else f"the {table.coords[1]} axis"
        findings.append(
            f"The correlation reaches {estimate(results.draws_of(idata, 'ratio'))} times as far "
            "along its long axis as across it. That axis lies at "
            f"{estimate(draws.unwrap_angles(results.draws_of(idata, 'angle')))} degrees clockwise "
            f"from {axis}."
        )
    if "rho" in records.structure.free:
        findings.append(
            f"From one {records.clock.unit or 'time'} to the next, the changing field has a "
            f"correlation of {estimate(sample.psi[:, 5])}."
        )
    if records.covariance.chooses_smoothness:
        findings.append(
            f"The smoothness ν is {sample.psi[0, 0]:g}, chosen from the data as the most probable "
            f"of {listing(records.structure.nu)}. The panel has too many gaps to average over them."
        )
    elif records.structure.nu.size > 1:
        odds = [f"{nu:g} ({np.mean(sample.psi[:, 0] == nu):.0%})" for nu in records.structure.nu]
        findings.append(f"The smoothness ν has posterior probabilities {', '.join(odds)}.")
    beta = results.draws_of(idata, "beta")
    median, lower, upper = np.quantile(beta, [0.5, 0.025, 0.975], axis=0)
    spoken = table.trend.spoken
    clear = [
        f"{spoken[term]}, {estimate(beta[:, k])}"
        for k, term in enumerate(table.trend.terms)
        if term != "Intercept" and term in spoken and lower[k] * upper[k] > 0
    ]
    if clear:
        more = f"; and {len(clear) - 4} more" if len(clear) > 4 else ""
        findings.append(f"Trend coefficients of a clear sign: {'; '.join(clear[:4])}{more}.")
    coefficients = pd.DataFrame(
        {"median": median, "lower": lower, "upper": upper}, pd.Index(table.trend.terms, name="term")
    )
    residuals = Figure("Least-squares residuals of the trend.", partial(plots.residuals, records))
    mapped, figures = _map(records, predictor)
    findings[0] = mapped + findings[0]
    figures += _figures(records, idata)
    return Report(findings, figures, {"Trend": coefficients}, check_figures=[residuals])


def _map(records: Records, predictor: Predictor) -> tuple[str, list[Figure]]:
    """The start of the headline and the maps that show it, if there can be maps."""
    table = records.table
    fill = [name for name in table.trend.covariates if name not in table.where]
    times = [records.time_labels[-1]] if records.timed else None
    try:
        found = maps.predict(predictor, 80, "hull", times, fill, Request())
    except InputError:
        # A covariate that varies within a site has no value between the sites.
        return "", []
    filled = f", with {', '.join(map(str, fill))} from the nearest site" if fill else ""
    dots = " Dots are the sites." * (len(records.places) <= plots.MOST_DOTS)
    figures = [
        Figure(
            f"The predictive {words} of {table.trend.name}{filled}.{dots}",
            partial(plots.one_map, records, found, quantity, None),
            plots.MAP_SIZE,
        )
        for quantity, words in (("mean", "mean"), ("sd", "standard deviation"))
    ]
    low, high = float(found["mean"].min()), float(found["mean"].max())
    when = f" for {table.time} {shown(times[0])}" if times else ""
    span = f"from {number(low, high - low)} to {number(high, high - low)}"
    return f"On the map{when}, predicted {table.trend.name} runs {span}. ", figures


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
