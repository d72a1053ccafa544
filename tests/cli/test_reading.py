"""How a user's file becomes a model's data."""

from pathlib import Path

import numpy as np
import pytest

import gibbsmith as gs
from tests.cli.support import LIGHT, RAIN, SHORT, refusal
from tests.data.forms import FORMS, write

pytestmark = pytest.mark.filterwarnings("default::gibbsmith.FitWarning")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_gives_the_clean_files_model(built, form):
    clean = built(LIGHT)[0]
    write(Path("light.csv"), FORMS[form](gs.data.load("michelson")))
    model = built(LIGHT)[0]
    np.testing.assert_array_equal(
        model._definition.arguments()[0], clean._definition.arguments()[0]
    )


@pytest.mark.parametrize("states", [("sun", "rain"), (1, 2)])
def test_a_blank_row_in_one_column_is_a_gap(built, states):
    a, b = states
    Path("s.csv").write_text(f"s\n{a}\n{a}\n{a}\n\n{b}\n{b}\n{b}\n")
    model = built("fit mtd s.csv --order 1")[0]
    assert model._definition.observed.values.size == 4
    assert model._definition.observed.records().tolist() == [a, a, b, b]


def test_a_blank_row_among_several_columns_is_joined_aloud(built):
    Path("s.csv").write_text("day,s\n1,a\n2,a\n3,b\n\n4,b\n5,a\n")
    model, err = built("fit mtd s.csv --order 1 --column s")
    assert model._definition.observed.values.size == 4
    assert err[0].startswith("warning: A blank row, such as that above row 6, marks no gap")


def test_an_error_names_the_row_as_an_editor_numbers_it(run):
    Path("y.csv").write_text("A survey of masses\n\nmass\n1.5\n2.5\ninf\n3.5\n")
    assert "row 6" in refusal(run("fit mixture y.csv --out fit.nc"))


@pytest.mark.parametrize(("row_names", "label"), [(False, 52), (True, "run 49")])
def test_an_outlier_is_named_by_its_row_in_the_file_or_by_its_row_name(run, row_names, label):
    table = gs.data.load("michelson").rename(index="run {}".format)
    table.loc["run 49", "speed"] = 9999
    Path("light.csv").write_text("Speeds of light\n" + table.to_csv(index=row_names))
    outcome = run(f"{LIGHT} {SHORT} --out fit.nc")
    model, idata = gs.load("fit.nc")
    assert model.outliers(idata).index[0] == label
    assert str(label) in outcome.out.splitlines()[-1]


def test_advice_is_spelt_as_an_option_that_then_works(run, built):
    Path("y.csv").write_text("id;mass\na;1,250\nb;2,500\nc;4,125\n")
    assert "--decimal ','" in refusal(run("fit mixture y.csv --y mass --out fit.nc"))
    model = built("fit mixture y.csv --y mass --decimal ','")[0]
    assert model._definition.observed.records().tolist() == [1.25, 2.5, 4.125]


def test_labels_are_kept_as_written_where_numbers_would_merge_them(built):
    Path("p.csv").write_text("plot,v\n" + "".join(f"1.{k % 11 + 1},{k**1.5}\n" for k in range(22)))
    model, said = built("fit hierarchical p.csv --value v --group plot")
    assert (
        {"1.1", "1.10"} < set(model._definition.inputs.groups),
        len(model._definition.inputs.groups),
        said,
    ) == (
        True,
        11,
        [],
    )
    assert len(built("fit mtd p.csv --column plot --order 1")[0]._definition.states) == 11
    RAIN.assign(plot=np.resize(["1.1", "1.10", "2"], 45)).to_csv("rain.csv", index=False)
    model, _ = built(
        "fit spatial rain.csv --formula 'rain ~ factor(plot)' --coords lon lat --lonlat"
    )
    assert model._definition.records.terms == ["Intercept", "plot[T.1.10]", "plot[T.2]"]


def test_a_fault_in_an_unused_column_stops_nothing(built, run):
    rows = [
        f'{"ab"[k % 2]},{k**1.5},{k or "<0.5"},"1,{k:03}",0{k % 9 + 1}/02/2024,x,y'
        for k in range(20)
    ]
    Path("t.csv").write_text("\n".join(["g,zinc,lead,mass,day,note,note", *rows]))
    assert built("fit hierarchical t.csv --value zinc --group g")[1] == []
    assert built("fit mixture t.csv --y zinc")[1] == []
    assert "row 2 is '<0.5'. That is a detection limit" in refusal(
        run("fit mixture t.csv --y lead --out f.nc")
    )
    assert "both called 'note'" in refusal(run("fit mtd t.csv --column note --order 1 --out f.nc"))
    by_day = "fit hierarchical t.csv --value zinc --group day"
    assert "--dayfirst for the first, or --no-dayfirst" in built(by_day)[1][0]
    assert built(f"{by_day} --no-dayfirst")[0]._definition.inputs.groups[1].month == 2
    assert built(f"{by_day} --dayfirst")[0]._definition.inputs.groups[1].day == 2


def test_a_sequence_is_read_in_the_order_of_the_files_dates(built):
    rows = [f"{day}/03/2024,{state}" for day, state in enumerate("aabcabca", start=10)]
    Path("s.csv").write_text("\n".join(["day,sky", *reversed(rows)]))
    model, said = built("fit mtd s.csv --column sky --order 1")
    assert model._definition.sequences.codes.tolist() == [0, 0, 1, 2, 0, 1, 2, 0]
    assert ["runs backwards" in line for line in said] == [True]
