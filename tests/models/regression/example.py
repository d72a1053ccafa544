"""The examples on which the contract tests run."""

from functools import partial

import numpy as np

import gibbsmith as gs
from tests.models.labels import MATHS, SCRIPT, VALUE, Example

_NAMES = {"M01": SCRIPT, "M02": MATHS, "M09": "007", "F01": "a/b", "F02": "x|y"}
_SOME = gs.data.load("orthodont").query("child in @_NAMES")
DATA = {VALUE: _SOME["distance"], "g": _SOME["child"].map(_NAMES), "age": _SOME["age"]}
STUDIES = {VALUE: [0.1, 0.9, -0.4, 0.5, 2.2, 0.3, 0.0, 1.1], "se": [0.3, 0.5] * 4}
STUDIES |= {"g": [SCRIPT, MATHS, *"cdefgh"], "age": [8, 9, 9, 10, 12, 12, 13, 14]}


def analyses(model, idata):
    new = {"g": [SCRIPT, "new"], "age": [9, 15], "se": 0.4}
    found = {"predict": model.predict(idata, new, random_seed=1)}
    found |= {"effects": model.effects(idata, "g")} if "sd" in idata.posterior else {}
    return found | ({"outliers": model.outliers(idata)} if "λ" in repr(model) else {})


def build(terms, **options):
    return partial(gs.RobustRegression, formula=f"`{VALUE}` ~ {terms}", **options)


EXAMPLES = {
    "regression": Example(build("age + (age | g)", nu="estimate"), DATA, analyses, main=True),
    "regression-meta": Example(
        build("age + (1 | g)", se="se", nu=5), STUDIES, analyses, adds_up=False
    ),
    "regression-flat": Example(
        build("age", nu=np.inf, priors={"beta_sd": {"age": np.inf}}), DATA, analyses, proper=False
    ),
}
