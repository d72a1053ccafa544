"""The reader's warnings about the columns that a model uses go with the table into its fit."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.core.errors import held_warnings, shareable
from gibbsmith.core.imports import registered_models

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")


def survey():
    """A table whose reading gives a warning about each column, and one about the whole file."""
    rng, rows = np.random.default_rng(1), np.arange(40)
    names = ["y", "x", "east", "north", "unused"]
    table = pd.DataFrame(rng.normal(size=(40, 5)).round(2), columns=names).astype(str) + "%"
    table["g"] = [*np.repeat(["oak", "elm", "ash"], 13), "Oak"]
    table["state"] = [*rng.choice(["secret", "well"], 39), "Secret"]
    table["day"] = [f"{k % 20 + 10}/0{k // 20 + 3}/35" for k in rows]
    return gs.read_table(
        io.StringIO(table.to_csv(index=False) + "\nA secret note\n"), dayfirst=True
    )


MODELS = {
    "y x g": lambda t: gs.RobustRegression(t, "y ~ I(x^2) + (1 | g)"),
    "y x": lambda t: gs.RobustRegression(t, "y ~ x + unused - unused"),
    "y east": lambda t: gs.RobustRegression(t[["y", "east", "unused"]], "y ~ . - unused"),
    "x state": lambda t: gs.Regression(t[:39], "state ~ x", family="binomial"),
    "y g": lambda t: gs.RobustHierarchical(t, "Y", "g"),
    "x g": lambda t: gs.RobustHierarchical({"v": t["x"], "k": t["g"], "u": t["unused"]}, "v", "k"),
    "y x east north": lambda t: gs.SpatialGP(t, "y ~ x", ("east", "north")),
    "state": lambda t: gs.MarkovChain(t["state"][:30], 1),
    "state day": lambda t: gs.MarkovChain(t.set_index("day")["state"], 1),
    "state g day": lambda t: gs.MTD(gs.sequences(t, "state", by="g", time="day"), 2),
    "y": lambda t: gs.DPMixture(t["y"]),
    "y north": lambda t: gs.DPMixture(t[["y", "north"]]),
    "y g day": lambda t: gs.BrownianMixture(t, "y", path="g", time="day"),
}


@pytest.mark.parametrize("used", MODELS)
def test_a_model_keeps_the_warnings_of_its_own_columns_and_does_not_repeat_them(used):
    table = survey()
    with held_warnings() as issued:
        model = MODELS[used](table)
    read = {message for said in table.attrs["gibbsmith_warnings"].values() for message in said}
    kept = " ".join(message for message in shareable(model._notices) if message in read)
    assert {name for name in table if f"olumn {name!r}" in kept} == set(used.split())
    assert "note below the table" in kept
    assert "secret" not in kept.lower()
    assert read.isdisjoint(issued)


def test_every_model_is_tried():
    table = survey()
    assert {type(build(table)).__name__ for build in MODELS.values()} == set(registered_models())


def test_a_report_repeats_them():
    model = gs.MarkovChain(survey()["state"][:30], 1)
    assert "was kept apart from a label like it" in gs.report(model.fit(random_seed=1)).html


def test_they_survive_what_is_done_to_a_table(tmp_path):
    table = survey()
    table.to_parquet(tmp_path / "t.parquet")
    copies = [pd.read_parquet(tmp_path / "t.parquet"), pickle.loads(pickle.dumps(table))]
    for copy in [*copies, pd.concat([table, table]), table[table["y"] > 0]]:
        assert copy.attrs == table.attrs
