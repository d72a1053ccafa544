"""``python -m benchmarks claims`` counts how often a report's headline and checks are wrong.

Each scenario simulates data from the model that it fits, with an effect of a given size or none.
"""

import re
import warnings
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

import gibbsmith as gs
from benchmarks import page
from benchmarks.calibration.structured import autoregression
from benchmarks.calibration.study import fit
from gibbsmith.cli.demo import report_of
from gibbsmith.models.shared.findings import Effect, Estimate, Finding, Misfit

#: The replicates without an effect, and with one.
NULL, PLANTED = 200, 50


class Scenario(NamedTuple):
    """`build(rng, 0)` gives a model of data without an effect, and `build(rng, 1)` one with it.

    `right` says whether a headline that claims something has that effect's sign and size.
    """

    name: str
    build: Callable[[Generator, int], Any]
    right: Callable[[Any], bool]


class Tally(NamedTuple):
    """Of so many replicates, the headlines that claim something, and that are right in that."""

    replicates: int
    claims: int
    right: int
    #: The checks that could fail, and those that did.
    checks: int
    failed: int


def _holds(estimate: Estimate, truth: float) -> bool:
    return estimate.lower <= truth <= estimate.upper


def _sized(truth: float, odds: bool = False) -> Callable[[Effect], bool]:
    """Whether the last comparison holds the truth, and is clear on the truth's side."""

    def right(effect: Effect) -> bool:
        last = effect.comparisons[-1]
        side = np.sign(truth - bool(effect.ratio or odds))
        return effect.signs[-1] == side and _holds(last.odds if odds else last.estimate, truth)

    return right


def _diets(rng: Generator, size: int) -> Any:
    diet = np.repeat(list("ABCDEFGHIJKL"), 10)
    gain = rng.normal(50 + 12 * size * (diet == "L"), 5)
    return gs.Regression({"diet": diet, "gain": gain}, "gain ~ diet")


def _trial(rng: Generator, size: int) -> Any:
    patient, week = np.repeat(np.arange(80), 4), np.tile([0, 4, 8, 12], 80)
    score = rng.normal(50, 4, 80)[patient] + rng.normal(-size * week * (patient % 2), 3)
    table = {"id": patient, "arm": np.take(["control", "drug"], patient % 2), "week": week}
    return gs.RobustRegression(
        table | {"score": score}, "score ~ arm * C(week) + (1 | id)", nu=np.inf
    )


def _growth(rng: Generator, size: int) -> Any:
    unit, year = np.repeat(np.arange(30), 5), np.tile(np.arange(2001, 2006), 30)
    slope = rng.normal(0.5 * size, 0.3, 30)[unit]
    y = rng.normal(0, 2, 30)[unit] + slope * (year - 2003) + 0.5 * rng.standard_t(5, unit.size)
    return gs.RobustRegression({"y": y, "year": year, "unit": unit}, "y ~ year + (year | unit)")


def _curve(rng: Generator, size: int) -> Any:
    x = rng.uniform(0, 10, 150)
    return gs.Regression({"x": x, "y": rng.normal(size * (x - 5) ** 2 / 10)}, "y ~ bs(x, df=5)")


def _smooth(rng: Generator, size: int) -> Any:
    x = rng.uniform(0, 10, 150)
    return gs.Regression({"x": x, "y": rng.normal(size * (x - 5) ** 2 / 10)}, "y ~ s(x)")


def _drift(rng: Generator, size: int) -> Any:
    t, noise = np.arange(150), autoregression(rng, 1, np.arange(150), 0.6)[0]
    return gs.Regression({"t": t, "y": 0.03 * size * t + noise}, "y ~ t + ar1(t)")


def _seasons(rng: Generator, size: int) -> Any:
    year = 1920 + np.arange(1200) / 12
    y = rng.normal(5 * np.sin(2 * np.pi * year) + 0.01 * size * year)
    return gs.Regression({"year": year, "y": y}, "y ~ year + sin(2*pi*year) + cos(2*pi*year)")


def _answers(rng: Generator, size: int) -> Any:
    person, arm = np.repeat(np.arange(100), 6), np.tile([0, 1], 300)
    yes = rng.random(600) < special.expit(rng.normal(-0.5, 1, 100)[person] + size * arm)
    table = {"yes": yes, "arm": np.take(["a", "b"], arm), "person": person}
    return gs.Regression(table, "yes ~ arm + (1 | person)", family="binomial")


def _survey(rng: Generator, size: int) -> Any:
    wood, hours = np.arange(120) % 2, rng.uniform(1, 5, 120)
    birds = rng.poisson(3 * hours * 2.0 ** (size * wood) * rng.gamma(3, 1 / 3, 120))
    table = {"birds": birds, "habitat": np.take(["field", "wood"], wood), "hours": hours}
    return gs.Regression(table, "birds ~ habitat + offset(log(hours))", family="negative-binomial")


def _studies(rng: Generator, size: int) -> Any:
    se, dose = rng.uniform(0.1, 0.4, 25), rng.uniform(0, 4, 25)
    table = {"y": rng.normal(0.3 * size * dose, np.hypot(se, 0.2)), "se": se, "dose": dose}
    return gs.Regression(table | {"study": np.arange(25)}, "y ~ dose + (1 | study)", se="se")


def _groups(count: int, each: int) -> Scenario:
    centres = special.ndtri((np.arange(count) + 0.5) / count)
    centres /= centres.std(ddof=1)

    def build(rng: Generator, size: int) -> Any:
        group = np.repeat(np.arange(count), each)
        y = size * centres[group] + rng.standard_t(5, group.size)
        return gs.RobustHierarchical({"y": y, "g": group}, "y", "g")

    def right(headline: Finding) -> bool:
        (said,) = headline.more
        if not isinstance(said, Effect):
            return _holds(said.estimate, 1.0)
        level, reference = map(int, said.comparisons[0][:2])
        return _sized(centres[level] - centres[reference])(said)

    return Scenario(f"Hierarchical: {count} groups of {each}", build, right)


def _field(rng: Generator, size: int) -> Any:
    places = rng.uniform(0, 10, (120, 2))
    correlation = np.exp(-np.linalg.norm(places[:, None] - places, axis=2))
    z = size * np.linalg.cholesky(correlation) @ rng.normal(size=120) + rng.normal(0, 0.4, 120)
    return gs.SpatialGP(pd.DataFrame(places, columns=["x", "y"]).assign(z=z), "z ~ 1", ("x", "y"))


def _halves_at_log_2(headline: Finding) -> bool:
    (reach,) = headline.more
    return not hasattr(reach, "estimate") or _holds(reach.estimate, np.log(2))


def _states(rng: Generator, size: int, lag: int) -> Sequence[str]:
    """Half the time, if there is an effect, a state repeats that `lag` steps back."""
    states = list(rng.choice(list("abcde"), 400, p=[0.5, 0.25, 0.15, 0.07, 0.03]))
    for t in np.flatnonzero(rng.random(400 - lag) < 0.5 * size):
        states[t + lag] = states[t]
    return states


def _path(rng: Generator, size: int) -> Any:
    sd = np.where(np.arange(300) // 50 % 2, 1 + 3 * size, 1)
    return gs.BrownianMixture(pd.Series(rng.normal(0, sd), name="change"), increments=True)


def _clusters(rng: Generator, size: int) -> Any:
    return gs.DPMixture(rng.normal(6 * size * (np.arange(150) % 2)))


# fmt: off
SCENARIOS = [
    Scenario("Regression: 12 diets, one of which adds 12", _diets,
             lambda found: found.comparisons[0].level == "L" and _sized(12)(found)),
    Scenario("Regression: a trial with four visits", _trial, _sized(-12)),
    Scenario("Regression: Student-t, with slopes by unit", _growth, _sized(0.5)),
    Scenario("Regression: a spline, of a parabola", _curve, lambda found: (
        abs(float(found.comparisons[0].reference) - 5) < 2.5 and found.signs == [1])),
    Scenario("Regression: a penalised curve, of the same", _smooth, lambda found: (
        abs(float(found.comparisons[0].reference) - 5) < 2.5 and found.signs == [1])),
    Scenario("Regression: a trend, with serial correlation", _drift, _sized(0.03)),
    Scenario("Regression: a century of seasons, and a trend", _seasons, _sized(0.01)),
    Scenario("Regression: yes or no, an odds ratio", _answers, _sized(np.e, odds=True)),
    Scenario("Regression: counts with effort, a rate ratio", _survey, _sized(2)),
    Scenario("Regression: a meta-regression", _studies, _sized(0.3)),
    _groups(4, 25),
    _groups(40, 4),
    Scenario("Spatial: 120 sites", _field, _halves_at_log_2),
    Scenario("MTD: three lags, of which the second matters",
             lambda rng, size: gs.MTD(_states(rng, size, 2), 3),
             lambda found: found.more[0].labels == ["lag 2"]),
    Scenario("Full chain: order 2", lambda rng, size: gs.MarkovChain(_states(rng, size, 1), 2),
             lambda found: bool(re.search(r"('\w'), the next is \1", found.more[0].text))),
    Scenario("Mixture: one Normal, or two", _clusters, lambda found: found.count == 2),
    Scenario("Brownian: one volatility, or two", _path, lambda found: found.count == 2),
]
# fmt: on


def tally(scenario: Scenario, size: int, replicates: int) -> Tally:
    """Run some replicates. Their seeds follow from the scenario's name and their number."""
    rows = []
    for replicate in range(replicates):
        rng = np.random.default_rng([zlib.crc32(scenario.name.encode()), size, replicate])
        with warnings.catch_warnings(action="ignore", category=gs.FitWarning):
            report = report_of(fit(scenario.build(rng, size), rng))
        headline = report.findings[0]
        right = bool(size and headline.claims and scenario.right(headline))
        checks = sum(sentence.startswith("The fit ") for sentence in report.checks)
        failed = sum(isinstance(finding, Misfit) for finding in report.findings)
        rows.append([1, headline.claims, right, checks, failed])
    return Tally(*np.sum(rows, axis=0).tolist())


def main(manual: Path) -> None:
    rows = []
    for scenario in SCENARIOS:
        null, planted = tally(scenario, 0, NULL), tally(scenario, 1, PLANTED)
        failed = (null.failed + planted.failed) / (null.checks + planted.checks)
        shares = null.claims / NULL, planted.claims / PLANTED, planted.right / PLANTED, failed
        rows.append([scenario.name, *(f"{share:.1%}" for share in shares)])
        print(*rows[-1], flush=True)
    headings = ["Scenario", "Claimed without an effect", "Claimed with one", "And right"]
    page.replace([manual], {"claims": page.table([*headings, "Checks failed"], rows)})
