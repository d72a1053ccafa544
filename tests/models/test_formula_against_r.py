"""Generated formulas give the design matrices of R's model.matrix."""

import random
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.models.shared.formula import Parsed
from gibbsmith.models.shared.trend import Terms
from tests.support import unavailable

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

COUNT, ROWS = 400, 300

#: For each formula: R's matrix, and that with a column for every level of every factor.
SCRIPT = """
library(splines)
data <- read.csv("data.csv", stringsAsFactors = TRUE)
texts <- readLines("formulas.txt")
keep <- function(matrix, name) {
    writeLines(as.character(colnames(matrix)), paste0(name, ".txt"))
    writeBin(as.vector(matrix), paste0(name, ".bin"))
}
for (k in seq_along(texts)) {
    frame <- model.frame(as.formula(texts[k]), data)
    keep(model.matrix(terms(frame), frame), paste0("usual", k - 1))
    for (name in names(Filter(is.logical, frame))) frame[[name]] <- factor(frame[[name]])
    every <- lapply(Filter(is.factor, frame), contrasts, contrasts = FALSE)
    keep(model.matrix(terms(frame), frame, if (length(every)) every), paste0("full", k - 1))
}
"""

VARIABLES = [
    *["x", "z", "w", "f", "g", "b"] * 3,
    *["factor(k)", "factor(z > 0)", "I(x > 3)", "I(!b)", "I(g == 'u')", "as.numeric(w < 2)"],
    *["poly(x, 2)", "poly(w, 2, raw = TRUE)", "bs(z, df = 4)", "scale(w)", "log(x)"],
    *["scale(z, center = FALSE)", "pmax(z, 0)", "ifelse(b, x, 1)", "I(x - mean(x))"],
]


def arithmetic(rng, depth):
    """Without brackets but by chance, so that precedence decides. No divisor can be zero."""
    if not depth:
        return rng.choice(["x", "w", "-x", "x^2", "-w^2", "2^-w", "x^-1", "(x + 1)"])
    if rng.random() < 0.2:
        return f"({arithmetic(rng, depth - 1)} - z)"
    sign = rng.choice(["+", "-", "*", "*", "/", "%%", "%/%"])
    right = arithmetic(rng, depth - 1) if sign in "+-*" else rng.choice(["0.7", "w", "1.3^2"])
    return f"{arithmetic(rng, depth - 1)} {sign} {right}"


def logic(rng):
    tests = [rng.choice(["", "!"]) + test for test in rng.sample(["z > 0", "x < 3", "w >= 2"], 3)]
    return f"{tests[0]} {rng.choice('&|')} {tests[1]} {rng.choice('&|')} {tests[2]}"


def terms(rng, depth):
    chance = rng.random()
    if not depth:
        if chance < 0.25:
            return f"I({arithmetic(rng, 2) if chance < 0.18 else logic(rng)})"
        return rng.choice(VARIABLES)
    left, right = terms(rng, depth - 1), terms(rng, rng.randrange(depth))
    if chance < 0.15:
        marked = rng.choice([f"{left} - 1", f"0 + {left}", f"-1 + {left}", f"{left} + 1"])
        return rng.choice([f"({marked})", f"({marked} - 0)", f"({left} - ({right} - 1))"])
    if chance < 0.25:
        return f"({left} + {right} + {terms(rng, 0)})^2"
    joined = f"{left} {rng.choice(['+', '+', '+', '-', '*', ':', '/', '%in%'])} {right}"
    return f"({joined})" if chance < 0.6 else joined


def spans(matrix, other):
    """Whether the columns of one matrix span those of another."""
    matrix, other = (m / np.maximum(np.linalg.norm(m, axis=0), 1e-300) for m in (matrix, other))
    return np.abs(matrix @ np.linalg.lstsq(matrix, other)[0] - other).max(initial=0) < 1e-7


def key(name):
    """A column's name without what R and we spell differently, and its variables in any order."""
    for ours, theirs in {"//": "%/%", "**": "^", " and ": "&", " or ": "|", "not ": "!"}.items():
        name = name.replace(ours, theirs)
    name = re.sub(r"raw=True\)\[(\d)", lambda found: f"raw{int(found[1]) + 1}", name)
    name = re.sub(r"\[T\.|degree=|factor|as\.numeric|I\(|True|= TRUE|TRUE", "", name)
    name = re.sub(r"""[][()'" ]""", "", name.replace("%%", "%")).lower()
    return frozenset(name.split(":"))


def test_generated_formulas_give_the_matrices_of_r(tmp_path):
    if shutil.which("Rscript") is None:
        unavailable("It needs R")
    values, rng = np.random.default_rng(1), random.Random(1)
    data = pd.DataFrame({name: values.uniform(1, 4, ROWS) for name in "yxw"})
    data["z"], data["k"] = values.normal(size=ROWS), values.integers(1, 4, ROWS)
    data["f"], data["g"] = values.choice(list("abc"), ROWS), values.choice(list("uv"), ROWS)
    data["b"] = values.random(ROWS) < 0.5
    formulas = [f"y ~ {terms(rng, rng.choice([1, 2, 2, 3]))}" for _ in range(COUNT)]
    formulas += ["y ~ .", "y ~ .^2 - x", "y ~ x + . - x", "y ~ (. - k) * b", "y ~ log(x) + . - 1"]
    data.assign(b=np.where(data["b"], "TRUE", "FALSE")).to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "formulas.txt").write_text("\n".join(formulas) + "\n")
    (tmp_path / "matrices.R").write_text(SCRIPT)
    subprocess.run(["Rscript", "matrices.R"], cwd=tmp_path, check=True)

    def read(name):
        return np.fromfile(tmp_path / f"{name}.bin").reshape(-1, ROWS).T

    refused, short, columns, matched = [], [], 0, 0
    for k, formula in enumerate(formulas):
        try:
            parsed = Parsed(formula, data, grouped=True)
            found = Terms(parsed, parsed.trend, data)
        except gs.InputError:
            refused.append(formula)
            continue
        ours, usual, full = found.design(data), read(f"usual{k}"), read(f"full{k}")
        assert spans(ours, full), formula
        assert spans(full, ours), formula
        # The manual lists this departure: R's own matrix can lack a level, as in x:z + x:f.
        if not spans(usual, full):
            short.append(formula)
        names = (tmp_path / f"usual{k}.txt").read_text().splitlines()
        keys = list(map(key, names))
        for name, column in zip(found.terms, ours.T, strict=True):
            columns += 1
            if keys.count(key(name)) == 1:
                matched += 1
                theirs = usual[:, keys.index(key(name))]
                np.testing.assert_allclose(column, theirs, 1e-8, 1e-10, err_msg=formula)
    assert len(refused) < 0.02 * COUNT, refused
    assert len(short) < 0.03 * COUNT, short
    assert matched > 0.9 * columns
