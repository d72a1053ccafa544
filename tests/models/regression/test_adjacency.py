"""The forms in which people hold a map, and the map that is drawn from polygons."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps

import gibbsmith as gs

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

DEATHS, PAIRS = gs.data.load("sids"), gs.data.load("sids_neighbours")
SHAPES = gpd.GeoSeries.from_wkt(gs.data.load("sids_outlines").set_index("county")["outline"])
BOTH = pd.concat([PAIRS, PAIRS.set_axis(PAIRS.columns[::-1], axis=1)], ignore_index=True)
LISTS = BOTH.groupby("county")["neighbour"].agg(list).to_dict()
MATRIX = pd.crosstab(BOTH["county"], BOTH["neighbour"])
NUMBERS = {name: 37001 + 2 * k for k, name in enumerate(SHAPES.index)}


def build(adjacency, data=DEATHS):
    formula = "deaths ~ bym2(county) + offset(log(births))"
    return gs.Regression(data, formula, family="poisson", adjacency=adjacency)


def graph(adjacency, data=DEATHS):
    areas, pairs = build(adjacency, data)._definition.table.adjacency
    return list(areas), pairs.tolist()


def with_row(*row):
    return pd.concat([PAIRS, pd.DataFrame([row], [900], PAIRS.columns)])


FORMS = {
    "both ways, shuffled": BOTH.sample(frac=1, random_state=1),
    "tuples": list(PAIRS.itertuples(index=False)),
    "array": PAIRS.to_numpy(),
    "dict": LISTS,
    "dict of columns": PAIRS.to_dict("list"),
    "series of sets": pd.Series({area: set(others) for area, others in LISTS.items()}),
    "matrix": MATRIX,
    "matrix from a file": MATRIX.reset_index(),
    "capitals and spaces": PAIRS.map(lambda name: f" {name.upper()}"),
    "no header": PAIRS[1:].set_axis(PAIRS.iloc[0], axis=1),
    "a blank row": with_row(None, None),
    "polygons": SHAPES.to_frame("geometry"),
    "polygons with the column": gpd.GeoDataFrame({"County": SHAPES.index}, geometry=SHAPES.values),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_map(form):
    assert graph(FORMS[form]) == graph(PAIRS)


def test_codes_match_as_numbers_or_text_and_keep_the_datas_spelling():
    data = DEATHS.assign(county=DEATHS["county"].map(NUMBERS))
    expected = list(NUMBERS.values()), graph(PAIRS)[1]
    for kind in (int, float, str):
        assert graph(PAIRS.map(NUMBERS.get).astype(kind), data) == expected


def test_an_island_is_declared_by_a_blank_or_an_empty_list_or_else_named():
    data = pd.concat([DEATHS, DEATHS[:1].assign(county="Ocracoke")], ignore_index=True)
    expected = graph(with_row("Ocracoke", None), data)
    assert "1 island: 'Ocracoke'" in repr(build(LISTS | {"Ocracoke": []}, data))
    assert graph(LISTS | {"Ocracoke": [0]}, data) == expected
    with pytest.warns(gs.FitWarning, match="lacks: 'Ocracoke'. Each was taken for an island"):
        assert graph(PAIRS, data) == expected
    for complete in (LISTS, SHAPES, MATRIX):
        with pytest.raises(gs.InputError, match="1 area that adjacency lacks: 'Ocracoke'"):
            build(complete, data)


@pytest.mark.parametrize(
    ("adjacency", "message"),
    [
        (PAIRS.replace("Guilford", "Guildford"), "lacks: 'Guilford'. It has 'Guildford'"),
        (PAIRS.map(NUMBERS.get), "100 areas that adjacency lacks"),
        (PAIRS[:100], "areas that adjacency lacks"),
        (with_row("Ashe", "Ashe"), "pairs 'Ashe' with itself"),
        (with_row("Ashe", None), "Row 900 of adjacency has only one area of a pair: 'Ashe'"),
        (with_row(None, "Ashe"), "Row 900"),
        ([("Ashe", "Wilkes", "Surry")], "'Surry'.*is not a pair"),
        (PAIRS.assign(length=1.5), "two columns.*it has 3"),
        (LISTS | {"Ashe": "Wilkes"}, r"adjacency\['Ashe'\] must be a list"),
        (LISTS | {"Ashe": [None]}, "a missing label.*Ashe"),
        ({"Ashe": []}, "no pair of neighbours"),
        (SHAPES.centroid, "no polygon"),
        (pd.Series(LISTS).str.join(",").reset_index(), "which seem to be no areas"),
        ({"county": SHAPES.index, "region": ["east", "west"] * 50}, "'east', 'west', which seem"),
        (MATRIX + 0.5, "every area is a neighbour of every other"),
        (MATRIX.to_numpy(), "Give a matrix as a DataFrame"),
        ("neighbours.csv", "must be a table of pairs"),
    ],
)
def test_a_missing_label_or_a_malformed_pair_is_named(adjacency, message):
    with pytest.raises(gs.InputError, match=message):
        build(adjacency)


def test_numbers_that_start_from_another_origin_are_refused():
    places = {name: k for k, name in enumerate(SHAPES.index)}
    with pytest.raises(gs.InputError, match="count from 0, and the other from 1"):
        build(PAIRS.map(places.get), DEATHS.assign(county=DEATHS["county"].map(places) + 1))


def test_a_map_may_have_data_in_few_of_its_areas():
    assert graph(PAIRS, DEATHS[:100:9]) == graph(PAIRS)


def test_a_slip_in_one_pair_is_named():
    with pytest.warns(gs.FitWarning, match="'Guildford', which was taken for an area without data"):
        build(with_row("Guildford", "Stokes"))


def test_the_map_colours_each_polygon_by_its_own_label():
    idata = (model := build(PAIRS)).fit(draws=100, chains=2, random_seed=1)
    simple = SHAPES[SHAPES.count_geometries() == 1].iloc[::-1].rename({"Ashe": "Atlantis"})
    with pytest.warns(gs.FitWarning, match="polygons lacks 7 areas of the fit: 'Ashe'"):
        ax = model.plot_areas(idata, simple, threshold=1.2)
    chance = model.effects(idata, threshold=1.2)["prob_greater"].reindex(simple.index).to_numpy()
    expected = np.where(np.isnan(chance)[:, None], [0.75] * 3 + [1], colormaps["Reds"](chance))
    np.testing.assert_allclose(ax.collections[0].get_facecolors(), expected, atol=0.01)
    assert model.plot_areas(idata, SHAPES).figure.axes[1].get_xlabel() == "relative risk"
    with pytest.raises(gs.InputError, match="Index it by area"):
        model.plot_areas(idata, SHAPES.reset_index(drop=True))
    with pytest.raises(gs.InputError, match="must be a GeoDataFrame"):
        model.plot_areas(idata, PAIRS)
