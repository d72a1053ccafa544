"""A disease map on the command line."""

from pathlib import Path

import pandas as pd
import pytest

import gibbsmith as gs
from tests.cli.support import SHORT, refusal
from tests.models.regression.test_adjacency import DEATHS, MATRIX, NUMBERS, PAIRS, SHAPES, graph

FORMULA = "deaths ~ bym2(county) + offset(log(births))"
FIT = f"fit regression sids.csv --family poisson --formula {FORMULA!r}"

FILES = {
    "pairs.csv": lambda path: PAIRS.to_csv(path, index=False),
    "bare.txt": lambda path: PAIRS.to_csv(path, sep="\t", header=False, index=False),
    "numbered.csv": PAIRS.to_csv,
    "pairs.xlsx": lambda path: PAIRS.to_excel(path, index=False),
    "matrix.csv": MATRIX.to_csv,
    "outlines.geojson": SHAPES.set_crs(4326).to_file,
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_of_any_form_gives_the_same_map(built, name):
    DEATHS.to_csv("sids.csv", index=False)
    FILES[name](name)
    model, said = built(f"{FIT} --adjacency {name}")
    areas, pairs = model._definition.table.adjacency
    assert ((list(areas), pairs.tolist()), said) == (graph(PAIRS), [])


def test_the_table_of_areas_follows_from_the_saved_fit(run):
    DEATHS.assign(county=DEATHS["county"].map(NUMBERS)).to_csv("sids.csv", index=False)
    PAIRS.map(NUMBERS.get).to_csv("pairs.csv", index=False, header=False)
    assert run(f"{FIT} --adjacency pairs.csv --out fit.nc {SHORT}").status == 0
    assert run("effects fit.nc --threshold 1.5 --out areas.csv").status == 0
    model, idata = gs.load("fit.nc")
    found, expected = (
        pd.read_csv("areas.csv", index_col="county"),
        model.effects(idata, threshold=1.5),
    )
    assert found.index.tolist() == list(NUMBERS.values())
    assert found["prob_greater"].tolist() == pytest.approx(expected["prob_greater"].tolist())


def test_a_malformed_pair_is_named_by_its_row_and_the_file_is_never_replaced(run):
    DEATHS.to_csv("sids.csv", index=False)
    Path("pairs.csv").write_text(PAIRS.to_csv(index=False) + "Ashe,\n")
    assert "Row 247 of adjacency" in refusal(run(f"{FIT} --adjacency pairs.csv --out fit.nc"))
    command = f"{FIT} --adjacency pairs.csv --out fit.nc --new sids.csv --predictions pairs.csv"
    assert "pairs.csv" in refusal(run(command))
    assert "absent.shp" in refusal(run(f"{FIT} --adjacency absent.shp --out fit.nc"))
