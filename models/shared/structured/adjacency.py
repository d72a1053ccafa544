"""Which areas are neighbours: from pairs of labels, lists of neighbours, a matrix or polygons."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gibbsmith.core import checks, data_checks
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import Known
from gibbsmith.core.times import is_blank
from gibbsmith.core.types import Ints

#: More areas without a neighbour than this number, and this share, are hardly all islands.
FEW_ISLANDS, ISLAND_SHARE = 3, 0.1

#: No doubt falls on a map of so few pairs.
FEW_PAIRS = 10

FORMS = "a table of pairs of labels, a dict of each area's neighbours, or a GeoDataFrame"


class Adjacency(NamedTuple):
    """The areas in order, and each pair of neighbours once, by their positions, as pairs × 2."""

    areas: pd.Index
    pairs: Ints

    def settings(self) -> dict[str, Any]:
        """These as plain data. They are part of the saved format."""
        return {"areas": list(self.areas), "pairs": self.pairs}

    @classmethod
    def restore(cls, settings: Mapping[str, Any]) -> Self:
        pairs = np.array(settings["pairs"], dtype=np.int64).reshape(-1, 2)
        return cls(checks.label_index(settings["areas"]), pairs)


class _Listed(NamedTuple):
    """Labels as the user wrote them. If it is `complete`, the form lists its islands too."""

    areas: list[Any]
    pairs: list[tuple[Any, Any]]
    complete: bool


def is_polygons(given: Any) -> bool:
    """Whether it is a GeoDataFrame or a GeoSeries, which we can tell without GeoPandas."""
    return hasattr(type(given), "sindex")


def outlines(polygons: Any, column: Hashable, argument: str) -> Any:
    """The polygons as a GeoSeries, indexed by that column if they have it."""
    if not is_polygons(polygons):
        raise InputError(
            f"{argument} must be a GeoDataFrame indexed by area, not a {type(polygons).__name__}. "
            'For GeoPandas, install "gibbsmith[maps]".'
        )
    shapes = polygons.geometry
    if polygons.ndim == 2 and checks.has_column(polygons, column):
        shapes = shapes.set_axis(pd.Index(checks.column(polygons, column, argument)))
    flat = ~shapes.geom_type.isin(["Polygon", "MultiPolygon"]).to_numpy() | is_blank(shapes.index)
    if flat.any():
        raise InputError(
            f"{argument} has no polygon, or no label, for {listing(shapes.index[flat])}."
        )
    return shapes


def _of_polygons(polygons: Any, column: Hashable) -> _Listed:
    """Areas are neighbours if they share any point, which is the queen's rule."""
    shapes = outlines(polygons, column, "adjacency")
    first, second = (shapes.index[k] for k in shapes.sindex.query(shapes, predicate="intersects"))
    pairs = [(a, b) for a, b in zip(first, second, strict=True) if a != b]
    lone = shapes.index.difference(first[first != second], sort=False)
    if len(lone) > max(FEW_ISLANDS, ISLAND_SHARE * len(shapes)):
        warn(
            f"{len(lone):,} of the polygons in adjacency touch no other, such as "
            f"{listing(lone, 3)}. If their borders have gaps, widen them a little with buffer()."
        )
    return _Listed(list(shapes.index), pairs, True)


def _of_lists(given: Mapping[Any, Any], known: Known) -> _Listed:
    """R's spdep gives an island the one neighbour 0."""
    pairs, zero_is_none = [], 0 not in given and known.find(0) is None
    for area, others in given.items():
        if not pd.api.types.is_list_like(others):
            raise InputError(
                f"adjacency[{area!r}] must be a list of its neighbours, which may be empty, and "
                f"not {checks.briefly(others)}."
            )
        others = list(others)
        pairs += [] if zero_is_none and others == [0] else [(area, other) for other in others]
    return _Listed(list(given), pairs, True)


def _of_table(table: pd.DataFrame) -> _Listed:
    """Pairs of labels; or a matrix of 0 and 1, with the same labels on its two axes."""
    if table.shape[1] == len(table) + 1 > 3:
        table = table.set_index(table.columns[0])
    if table.shape[1] > 2 and list(map(str, table.columns)) == list(map(str, table.index)):
        touch = table.apply(checks.as_numbers, what="adjacency").fillna(0).to_numpy() != 0
        np.fill_diagonal(touch, False)
        first, second = (table.index[k] for k in touch.nonzero())
        return _Listed(list(table.index), list(zip(first, second, strict=True)), True)
    if table.shape[1] != 2:
        raise InputError(
            f"adjacency must have two columns, for the two areas of each pair, but it has "
            f"{table.shape[1]}: {listing(table.columns, 5)}."
        )
    first, second = (
        data_checks.tidy_labels(table.iloc[:, k], f"Column {name!r} of adjacency").astype(object)
        for k, name in enumerate(table.columns)
    )
    whole = (first.notna() & second.notna()).to_numpy()
    # An area with a blank beside it is an island, if that is its only row.
    lone = (first.notna() & ~first.isin([*first[whole], *second[whole]])).to_numpy()
    if (broken := ~whole & ~lone & (first.notna() | second.notna()).to_numpy()).any():
        half = first.where(first.notna(), second)[broken]
        raise InputError(
            f"Row {listing(table.index[broken], 5)} of adjacency has only one area of a pair: "
            f"{listing(half, 5)}."
        )
    return _Listed(list(first[lone]), list(zip(first[whole], second[whole], strict=True)), False)


def _listed(given: Any, column: Hashable, known: Known) -> _Listed:
    if is_polygons(given):
        return _of_polygons(given, column)
    # libpysal's weights and graphs hold such a dict.
    given = getattr(given, "neighbors", given) if not isinstance(given, pd.DataFrame) else given
    if isinstance(given, Mapping | pd.Series):
        given = dict(given)
        # Two keys that are not areas name the columns of a table of pairs.
        if len(given) != 2 or any(known.find(key) is not None for key in given):
            return _of_lists(given, known)
    if isinstance(given, list | tuple | set | np.ndarray):
        for pair in given:
            if not pd.api.types.is_list_like(pair) or len(pair) != 2:
                raise InputError(
                    f"adjacency holds {checks.briefly(pair)}, which is not a pair. Give a matrix "
                    "as a DataFrame, with the areas as its index and its columns."
                )
        return _of_table(pd.DataFrame(list(map(tuple, given)), columns=[0, 1], dtype=object))
    try:
        table = checks.as_frame(given, "adjacency")
    except InputError:
        raise InputError(f"adjacency must be {FORMS}, not {checks.briefly(given)}.") from None
    # A file without a header leaves its first pair as the names of the columns.
    names = [
        name for name in table.columns if isinstance(name, str) and known.find(name) is not None
    ]
    if len(names) == table.shape[1] == 2 and names != ["0", "1"]:
        table = pd.concat([pd.DataFrame([names], columns=table.columns, dtype=object), table])
    return _of_table(table)


def read_adjacency(given: Any, values: pd.Series) -> Adjacency:
    """The neighbours among the areas in a column of the data, and any others that `given` has."""
    seen = checks.factorize(values, what := f"Column {values.name!r}")[1]
    listed = _listed(given, values.name, known := Known(seen, "adjacency"))
    written = pd.Series(
        [*listed.areas, *(area for pair in listed.pairs for area in pair)], dtype=object
    )
    if not listed.pairs or (blank := written.isna().to_numpy()).any():
        problem = "no pair of neighbours"
        if listed.pairs:
            pair = listed.pairs[max(blank.argmax() - len(listed.areas), 0) // 2]
            problem = f"a missing label, in or before the pair {listing([pair])}"
        raise InputError(f"adjacency has {problem}.")
    codes, met = checks.factorize(written, "adjacency")
    found = [known.find(label) for label in met]
    missing = seen.delete([k for k in found if k is not None])
    _require_areas(codes[len(listed.areas) :].reshape(-1, 2), met, found)
    extra = [label for label, k in zip(met, found, strict=True) if k is None]
    slips = {near: label for label in extra[:1000] for near in known.near(label)}
    if len(missing) and extra and _is_shifted(met, seen):
        raise InputError(
            f"{what} holds {listing(missing)}, which adjacency lacks; it has {listing(extra)}. "
            "One of them seems to count from 0, and the other from 1."
        )
    _name_missing(missing, len(seen), listed.complete, slips, extra, what)
    for near, label in list(slips.items())[:1]:
        warn(
            f"adjacency holds {listing([label])}, which was taken for an area without data. If it "
            f"is {listing([near])}, write it as the data do."
        )
    labels = [label if k is None else seen[k] for label, k in zip(met, found, strict=True)]
    order, areas = checks.factorize(pd.Series([*labels, *missing], dtype=object), what)
    pairs = np.sort(order[codes[len(listed.areas) :]].reshape(-1, 2), axis=1)
    if (own := pairs[pairs[:, 0] == pairs[:, 1], 0]).size:
        raise InputError(
            f"adjacency pairs {listing(areas[np.unique(own)])} with itself. Remove that pair. For "
            "an island, leave the other area of its row blank."
        )
    pairs = np.unique(pairs, axis=0)
    if len(pairs) == math.comb(len(areas), 2) > FEW_PAIRS:
        raise InputError(
            "In adjacency every area is a neighbour of every other. If it holds distances, keep "
            "only the pairs that touch."
        )
    return Adjacency(areas, pairs)


def _require_areas(pairs: Ints, labels: pd.Index, found: list[int | None]) -> None:
    """Refuse pairs of which one side is mostly in neither the data nor the other side."""
    unseen = np.array([k is None for k in found])
    for own, other in (pairs.T, pairs.T[::-1]):
        strange = unseen[own] & ~np.isin(own, other)
        if strange.mean() > 0.5 and own.size > FEW_PAIRS and not unseen[other].all():
            raise InputError(
                f"adjacency pairs areas with {listing(labels[np.unique(own[strange])], 3)}, which "
                "seem to be no areas. Give one pair of neighbours in each row."
            )


def _is_shifted(labels: pd.Index, seen: pd.Index) -> bool:
    """Whether both are whole numbers with the same values, once 1 is added to one of them."""
    first, second = (pd.to_numeric(each.astype(str), errors="coerce") for each in (labels, seen))
    return any({*first} == {*(second + shift)} for shift in (-1, 1))


def _name_missing(
    missing: pd.Index,
    count: int,
    complete: bool,
    slips: Mapping[Any, Any],
    extra: list[Any],
    what: str,
) -> None:
    """Refuse areas of the data that the adjacency lacks, unless they may well be islands."""
    if missing.empty:
        return
    start = (
        f"{what} holds {counted(len(missing), 'area')} that adjacency lacks: {listing(missing)}."
    )
    likely = [slips[area] for area in missing if area in slips]
    if complete or likely or len(missing) > max(FEW_ISLANDS, ISLAND_SHARE * count):
        hint = f" It has {listing(likely or extra, 3)}, which the data lack." * bool(extra)
        raise InputError(
            f"{start}{hint} Write the labels alike in both. An island is listed with no neighbour."
        )
    warn(
        f"{start} Each was taken for an island. If that is so, give it a row with a blank for its "
        "neighbour; if not, add its pairs."
    )
