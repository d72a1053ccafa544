"""The six models on example data, as ``gibbsmith demo`` runs them.

A saved fit holds a few numbers for each draw and record. So that whole fits stay small, the demo
takes short stretches of the long data sets, and keeps few draws, many sweeps apart.
"""

import textwrap
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gibbsmith as gs
from gibbsmith.core import compat
from gibbsmith.core.files import replacing
from gibbsmith.core.types import Result
from gibbsmith.data import sst
from gibbsmith.models import checking
from gibbsmith.models.base import Model
from gibbsmith.models.rebuilding import rebuild
from gibbsmith.models.shared.narrative import Report
from gibbsmith.models.shared.wording import sentence

#: The only statement of the demo's time: the manual and the README give none.
DURATION = (
    "This takes three or four minutes the first time, which compiles the samplers, and about a "
    "minute after that."
)


class Rival(NamedTuple):
    """A second fit of an example's data, which the report compares with the first."""

    name: str
    title: str
    model: Model
    options: dict[str, Any]


class Example(NamedTuple):
    """A model to fit by Gibbs, with the name of its files and a description of its data."""

    name: str
    title: str
    data: str
    model: Model
    options: dict[str, Any]
    rival: Rival | None = None


def _nuts(model: Model, draws: int, **options: Any) -> Rival:
    """A rival by NUTS. Its speed is compared, so it tunes for half of each chain, as by default."""
    return Rival("nuts", "NUTS", model, {"method": "nuts", "draws": draws, "tune": draws} | options)


def hierarchical_example() -> Example:
    """The paper's sea temperatures if they are on this machine, or else Michelson's data."""
    if sst.find():
        title, data = "Sea temperatures", "the paper's 86 devices in the Mediterranean"
        model = gs.RobustHierarchical(gs.data.load("sst"), "temp", "type", count="n", unit="id")
    else:
        title = "Speed of light"
        data = (
            "Michelson's five experiments, since the paper's sea temperatures are not on this "
            "machine (gs.data.load('sst', download=True) fetches them)"
        )
        model = gs.RobustHierarchical(gs.data.load("michelson"), "speed", "experiment")
    # With a handful of groups, NUTS needs short steps to avoid divergences.
    rival = _nuts(model, 400, target_accept=0.99)
    return Example("hierarchical", title, data, model, {"draws": 250}, rival)


def examples() -> Iterator[Example]:
    """One example for each of the six models."""
    yield hierarchical_example()

    faces = gs.data.load("orthodont")
    model: Model = gs.RobustRegression(faces, "distance ~ age * sex + (age | child)")
    data = "a distance in the skulls of 27 children, at four ages"
    yield Example("regression", "Growing faces", data, model, {"draws": 200, "thin": 16})

    rain = gs.data.load("colorado_rain").query("year <= 1973")
    declare = partial(gs.SpatialGP, rain, coords=["lon", "lat"], time="year", lonlat=True)
    model = declare("rain ~ elevation", site_noise=True, time_field="independent")
    paper = declare("rain ~ elevation + C(year)", priors="paper")
    rival = Rival("paper", "the paper's covariance", paper, {"draws": 125})
    data = "six years of annual totals at 80 stations"
    yield Example("spatial", "Colorado rainfall", data, model, {"draws": 200, "thin": 3}, rival)

    speed = gs.data.load("irish_wind")["speed"].head(365)
    model = gs.MTD(gs.code_bins(speed, 3, labels=["light", "moderate", "strong"]), 3)
    data = "a year of daily speeds, in three bins"
    yield Example("mtd", "Dublin wind", data, model, {"draws": 250, "thin": 8}, _nuts(model, 500))

    model = gs.DPMixture(gs.data.load("galaxies")["velocity"])
    rival = Rival("cavi", "variational inference", model, {"method": "cavi", "draws": 500})
    data = "the velocities of 82 galaxies"
    yield Example("mixture", "Galaxies", data, model, {"draws": 200, "thin": 32}, rival)

    # A calm year with one storm.
    model = gs.BrownianMixture(gs.data.load("sp500")[2025:2275], "ret", increments=True)
    data = "250 daily returns of the S&P 500"
    yield Example("brownian", "Share prices", data, model, {"draws": 200, "thin": 20})


def run(folder: Path) -> None:
    """Fit the examples, print their headlines, and write the fits, figures and report."""
    print(textwrap.fill(DURATION, 88), end="\n\n")
    began, fits = time.perf_counter(), {}
    for name, title, data, model, options, rival in examples():
        print(f"{title} ({type(model).__name__})")
        _show(f"Data: {data}.")
        idata = fits[f"{title}, Gibbs"] = _fit(model, folder / f"{name}.nc", **options)
        reported = report_of(idata)
        _show(sentence(reported.findings[0]))
        with replacing(folder / f"{name}.png") as draft:
            reported.figures[0].render().savefig(draft, format="png", dpi=150)
        if rival:
            # Its shortcomings belong beside the comparison. The fit records them for the report.
            with warnings.catch_warnings(action="ignore", category=gs.FitWarning):
                second = _fit(rival.model, folder / f"{name}-{rival.name}.nc", **rival.options)
            fits[f"{title}, {rival.title}"] = second
            _show(f"The report compares this with {rival.title}.")
        print()
    gs.report(fits, folder / "report.html", title="gibbsmith demo")
    print(f"That took {time.perf_counter() - began:,.0f} seconds.")
    print(f"The fits and figures are in {folder}. Open {folder / 'report.html'}")


def _fit(model: Model, path: Path, **options: Any) -> Result:
    idata = model.fit(random_seed=1, cores=1, progressbar=False, **options)
    stop_if_interrupted(idata)
    gs.save(idata, path)
    return idata


def report_of(idata: Result, **question: Any) -> Report:
    """What a report would say of a fit, given any `focus` and `by`."""
    definition = rebuild(idata).definition
    return checking.checked_report(definition.asked(**question) if question else definition, idata)


def stop_if_interrupted(idata: Result) -> None:
    """Pass on a Ctrl-C that `fit` answered by returning the draws so far."""
    if "Sampling was interrupted" in compat.group(idata, "posterior").attrs["notices"]:
        raise KeyboardInterrupt


def _show(sentence: str) -> None:
    print(textwrap.fill(sentence, 88, initial_indent="  ", subsequent_indent="  "))
