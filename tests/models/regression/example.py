"""The examples on which the contract tests run."""

from functools import partial

import numpy as np
import pandas as pd

import gibbsmith as gs
from tests.models.labels import MATHS, SCRIPT, VALUE, Example

_NAMES = {"M01": SCRIPT, "M02": MATHS, "M09": "007", "F01": "a/b", "F02": "x|y"}
_SOME = gs.data.load("orthodont").query("child in @_NAMES")
DATA = {VALUE: _SOME["distance"], "g": _SOME["child"].map(_NAMES), "age": _SOME["age"]}
STUDIES = {VALUE: [0.1, 0.9, -0.4, 0.5, 2.2, 0.3, 0.0, 1.1], "se": [0.3, 0.5] * 4}
STUDIES |= {"g": [SCRIPT, MATHS, *"cdefgh"], "age": [8, 9, 9, 10, 12, 12, 13, 14]}

_WAVE = np.sin(np.arange(len(_SOME)) ** 2)
ANSWERS = DATA | {VALUE: np.where(_SOME["age"] + 4 * _WAVE > 11, MATHS, SCRIPT)}
COUNTS = DATA | {VALUE: (_SOME["age"] * _WAVE).clip(0).round(), "n": 14 + _SOME["age"] % 3}
_GRADES = np.digitize(_SOME["age"] + 4 * _WAVE, [8, 11, 13])
RATINGS = DATA | {VALUE: pd.Categorical.from_codes(_GRADES, ["z", SCRIPT, "007", MATHS], True)}
LIMITED = DATA | {VALUE: ["<21.5" if y < 21.5 else ">29" if y > 29 else y for y in DATA[VALUE]]}
NEIGHBOURS = {SCRIPT: [MATHS, "007"], "007": ["no data"], "a/b": ["x|y"], "island": []}


def analyses(model, idata):
    new = {"g": [SCRIPT, "new"], "age": [9, 15], "se": 0.4, "n": 5}
    found = {"predict": model.predict(idata, new, random_seed=1)}
    found |= {"signal": model.predict(idata, new, kind="signal", random_seed=1)}
    found |= {"means": model.means(idata)}
    found |= {"effects": model.effects(idata, "g")} if "sd" in idata.posterior else {}
    return found | ({"outliers": model.outliers(idata)} if "λ" in repr(model) else {})


def of_terms(model, idata):
    new = {"g": [SCRIPT, "007"], "age": [9, 14], "n": 5}
    found = {"predict": model.predict(idata, new, random_seed=1), "means": model.means(idata)}
    return found | {"effects": model.effects(idata, "g", threshold=1.1)}


def build(terms, **options):
    return partial(gs.RobustRegression, formula=f"`{VALUE}` ~ {terms}", **options)


def of_family(family, terms="age + (1 | g)", **options):
    return partial(gs.Regression, formula=f"`{VALUE}` ~ {terms}", family=family, **options)


EXAMPLES = {
    "logistic": Example(of_family("binomial"), ANSWERS, analyses, main=True),
    "binomial": Example(of_family("binomial", "age + (age | g)", trials="n"), COUNTS, analyses),
    "poisson": Example(of_family("poisson", "offset(log(n)) + (1 | g)"), COUNTS, analyses),
    "zero-inflated": Example(of_family("negative-binomial", zero_inflated=True), COUNTS, analyses),
    "gamma": Example(of_family("gamma"), DATA, analyses),
    "ordinal": Example(of_family("ordinal"), RATINGS, analyses),
    "censored": Example(of_family("normal"), LIMITED, analyses),
    "censored-student": Example(of_family("student", nu="estimate"), LIMITED, analyses),
    "areas": Example(
        of_family("poisson", "s(age) + ar1(age) + bym2(g) + offset(log(n))", adjacency=NEIGHBOURS),
        COUNTS,
        of_terms,
        main=True,
    ),
    "series": Example(
        build("s(age, period=9) + ar1(age | g) + (1 | g)", scale_by="g"),
        DATA,
        of_terms,
        adds_up=False,
    ),
    "regression": Example(build("age + (age | g)", nu="estimate"), DATA, analyses, main=True),
    "regression-meta": Example(
        build("age + (1 | g)", se="se", nu=5), STUDIES, analyses, adds_up=False
    ),
    "variances": Example(of_family("normal", variance="se"), STUDIES, analyses, adds_up=False),
    "regression-flat": Example(
        build("age", nu=np.inf, priors={"beta_sd": {"age": np.inf}}), DATA, analyses, proper=False
    ),
}
