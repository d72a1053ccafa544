import io
import sys

import pytest

import gibbsmith as gs
from tests.models import examples


def redirected(monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    return lambda: sys.stdout.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
@pytest.mark.parametrize("name", [*examples.MAIN, "mixture-table"])
def test_a_model_prints_in_words_where_its_symbols_cannot_be_written(name, encoding, monkeypatch):
    model, written = examples.model(name), redirected(monkeypatch, encoding)
    print(model)
    assert model._definition.describe().title in written()
    assert not {"\\", "?"} & set(written())


def test_symbols_and_labels_are_spelt_out_only_where_they_must_be(monkeypatch):
    model = gs.MarkovChain(["é", "é", "雨", "≤ 8"] * 5, 2)
    assert "P[(xₜ₋₂, xₜ₋₁), j]" in str(model)
    redirected(monkeypatch, "cp1252")
    assert "P[(x_(t-2), x_(t-1)), j]" in str(model)
    assert "'é', '<= 8', '\\u96e8'" in str(model)


@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
def test_a_progress_bar_does_not_end_a_fit_on_such_a_stream(monkeypatch):
    redirected(monkeypatch, "cp1252")
    idata = examples.model("chain").fit(draws=20, random_seed=1, progressbar=True)
    assert (idata.posterior.sizes["draw"], sys.stdout.errors) == (20, "strict")
