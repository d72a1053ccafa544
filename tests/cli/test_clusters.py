"""The tables that ``gibbsmith fit mixture`` writes are those of Python."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs

IRIS = gs.data.load("iris")
LENGTH, WIDTH = IRIS.columns[2:4]
FIT = f"fit mixture iris.csv --y {LENGTH} {WIDTH}"


@pytest.fixture(autouse=True)
def files(run):
    IRIS.to_csv("iris.csv", index=False)
    Path("new.csv").write_text(f"id,{WIDTH},{LENGTH}\na,0.2,1.4\nb,,6\n")


@pytest.mark.slow
@pytest.mark.both_stacks
def test_a_fit_writes_its_clusters_and_the_probabilities_of_old_and_new_rows(run):
    outputs = "--clusters c.csv --memberships m.csv --new new.csv --predictions p.csv"
    outcome = run(f"{FIT} --method cavi --random-seed 1 --out fit.nc {outputs}")
    assert (outcome.status, outcome.err) == (0, [])
    model, idata = gs.load("fit.nc")
    clusters, members, new = (pd.read_csv(f"{name}.csv", index_col=0) for name in "cmp")
    pd.testing.assert_frame_equal(clusters, model.clusters(idata))
    assert members["cluster"].tolist() == model.partition(idata).tolist()
    np.testing.assert_allclose(members.filter(like="p_"), model.cluster_probabilities(idata))
    rows = [[1.4, 0.2], [6, np.nan]]
    np.testing.assert_allclose(new.filter(like="p_"), model.cluster_probabilities(idata, rows))
    np.testing.assert_allclose(new["log_density"], model.score(idata, rows))
    assert f"centre[{LENGTH}]" in clusters


@pytest.mark.parametrize(
    ("words", "expected"),
    [("0.1", [0.1, 0.1]), ("0.1 0", [0.1, 0]), (f"{WIDTH}=0.1", [0, 0.1])],
)
def test_a_resolution_is_one_number_or_one_for_each_column_or_named(built, words, expected):
    assert (
        built(f"{FIT} --resolution {words}")[0]._definition.inputs.resolution.tolist() == expected
    )


def test_one_column_may_still_come_before_the_file(built):
    assert built(f"fit mixture --y {WIDTH} iris.csv")[0]._definition.inputs.names == [WIDTH]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--new new.csv", "go together"),
        ("--new light.csv --predictions p.csv", LENGTH),
        ("--clusters iris.csv", "iris.csv"),
    ],
)
def test_bad_files_are_refused_before_the_fit(run, words, cause):
    outcome = run(f"{FIT} --out fit.nc {words}")
    assert outcome.status == 1
    assert cause in outcome.err[-1]
    assert not Path("fit.nc").exists()
