"""Reading the mixture's records, which are one column of numbers or a table, and its settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import checks, data_checks
from gibbsmith.core.checks import as_frame, as_numbers, as_series, counted, label_index, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.mixture.cells import Cells, cells_of, some_cells
from gibbsmith.models.mixture.priors import DirichletProcess, read_process
from gibbsmith.models.mixture.rounding import column_name, read_resolution, rounding_unit

LARGEST_TRUNCATION = 1000
MOST_COLUMNS = 50

#: With fewer rows than this for each column a table is refused; with fewer than the second, and
#: more than three columns, it earns a warning.
FEWEST_ROWS, FEW_ROWS = 2, 5

#: A combination of standardised columns that varies less than this is constant.
DEPENDENT = 1e-9

#: A standard deviation this many times the width of the central 80% is set by a few far values.
#: The first spoils a fixed prior. A learned one follows the other values down to the second, where
#: it meets the kernels' `LEAST_VARIANCE`.
STRETCHED = 2.0, 1e5


class Points(NamedTuple):
    """Standardised records, with zero in any missing cell."""

    y: Floats
    cells: Cells | None

    def some(self, records: Ints | slice) -> "Points":
        return Points(self.y[records], some_cells(self.cells, records))


@dataclass(frozen=True, eq=False)
class Inputs:
    """The records, n × d in the user's units, and the checked settings."""

    records: pd.DataFrame
    #: Each column's unit of rounding, or zero if its values are exact.
    resolution: Floats
    #: Whether `resolution` was read from the ties.
    inferred: bool
    process: DirichletProcess
    truncation: int

    @property
    def unit(self) -> Floats:
        return self.process.unit

    @property
    def mean(self) -> Floats:
        return np.atleast_1d(self.process.priors.mean)

    @property
    def count(self) -> int:
        return len(self.records)

    @property
    def several(self) -> bool:
        return self.unit.size > 1

    @property
    def names(self) -> list[str]:
        """The columns, for sentences and axes."""
        if not self.several:
            return ["y" if self.records.columns[0] is None else str(self.records.columns[0])]
        numbered = list(self.records.columns) == list(range(self.unit.size))
        return [f"column {label}" if numbered else str(label) for label in self.records.columns]

    @property
    def name(self) -> str:
        return "y" if self.several else self.names[0]

    @property
    def coords(self) -> dict[str, pd.Index]:
        """The labels of the variables, and of their pairs."""
        labels = list(self.records.columns)
        pairs = [f"{labels[m]}, {labels[j]}" for j in range(len(labels)) for m in range(j)]
        # ArviZ has dimensions of its own called "variable" and "column".
        return {"feature": label_index(labels), "pair": label_index(pairs)} if pairs else {}

    @cached_property
    def points(self) -> Points:
        return self.standardise(self.records)

    def standardise(self, records: pd.DataFrame, rounded: bool = True) -> Points:
        """(records − `mean`) / `unit`. Unless they are `rounded`, the values count as exact."""
        y = np.subtract(records.to_numpy(), self.mean, order="C")
        y /= self.unit
        missing = np.isnan(y)
        y[missing] = 0.0
        return Points(y, cells_of(missing, rounded * self.resolution / self.unit))

    def log_unit(self, points: Points) -> Floats:
        """The log Jacobian of standardising: Σ log `unit` over each record's observed cells."""
        total = np.full(len(points.y), np.log(self.unit).sum())
        return total - points.cells.missing @ np.log(self.unit) if points.cells else total

    def as_recorded(self, y: Floats) -> Floats:
        """Standardised values in the user's units, rounded as the records are."""
        values = self.mean + self.unit * y
        for j in np.flatnonzero(self.resolution):
            origin, width = self.records.iloc[:, j].mode().iloc[0], self.resolution[j]
            values[..., j] = origin + width * np.round((values[..., j] - origin) / width)
        return values if self.several else values[..., 0]


def read_inputs(
    records: pd.DataFrame,
    alpha: Any,
    kernel: str | None,
    truncation: int,
    priors: Any,
    resolution: Any,
) -> Inputs:
    """Check the settings of `DPMixture`, for records that are already floats."""
    known = (own.dropna().to_numpy() for _, own in records.items())
    mean, sd = np.transpose([(values.mean(), values.std(ddof=1)) for values in known])
    process = read_process(records.columns, mean, sd, alpha, kernel, priors)
    truncation = checks.whole(truncation, "truncation", minimum=2, maximum=LARGEST_TRUNCATION)
    if "precision_rate" not in (priors or ()):
        _warn_of_far_values(records, sd, STRETCHED[process.priors.precision_rate is None])
    inferred = resolution is None and priors != "paper"
    if inferred:
        resolution = [rounding_unit(own.to_numpy(), sd.size == 1) for _, own in records.items()]
    width = read_resolution(resolution, records.columns)
    return Inputs(records, width, inferred, process, truncation)


def read_records(y: Any) -> pd.DataFrame:
    """The user's records as floats, without any rows of totals or means."""
    table = _as_table(y, "y")
    if table.shape[1] > 1:
        _refuse_shape(table)
    records = as_floats(data_checks.without_summaries(table), "y")
    _refuse_constant(records)
    if records.shape[1] > 1:
        _refuse_dependent(records)
    _warn_of_doubts(records)
    return records


def new_records(x: Any, columns: pd.Index, what: str) -> pd.DataFrame:
    """New records in the fitted columns: by name, or by position if either side has no names."""
    x = [x] if np.isscalar(x) else x
    if columns.size == 1:
        table = _one_column(x, what)
    else:
        table = as_frame(x, what) if isinstance(x, Mapping) else _as_table(x, what)
        if table.shape[1] == 1 and not isinstance(x, Mapping | pd.DataFrame):
            # A vector is one row.
            table = as_series(x, what).to_frame().T.infer_objects()
        unnamed = [list(c) == list(range(c.size)) for c in (table.columns, columns)]
        if not any(unnamed):
            table = pd.concat([checks.column(table, label, what) for label in columns], axis=1)
        elif table.shape[1] != columns.size:
            raise InputError(
                f"{what} has {counted(table.shape[1], 'column')}, but the model has "
                f"{columns.size}: {listing(columns)}. Give NaN for a value that is not known."
            )
        table = table.set_axis(columns, axis=1)
    if table.empty:
        raise InputError(f"{what} has no values.")
    return as_floats(table, what)


def _one_column(values: Any, what: str) -> pd.DataFrame:
    """A vector as a table whose column has the vector's name, even if that is None or a tuple."""
    series = as_series(values, what)
    name = pd.Index([series.name], dtype=object, tupleize_cols=False)
    return series.to_frame().set_axis(name, axis=1)


def _as_table(y: Any, what: str) -> pd.DataFrame:
    """A DataFrame from a vector, a 2-D array, a list of rows, a dict of columns or any frame."""
    table, two_axes = y, len(getattr(y, "shape", ())) == 2
    fields = getattr(getattr(y, "dtype", None), "names", None)
    lists = isinstance(y, Mapping) and len(y) > 1 and not all(map(checks.is_scalar, y.values()))
    if fields or lists or (two_axes and hasattr(y, "to_pandas")):
        table = as_frame(y, what)
    elif isinstance(y, list | tuple) and y and all(map(pd.api.types.is_list_like, y)):
        if len(lengths := {len(row) for row in y}) > 1:
            raise InputError(f"The rows of {what} differ in length: {listing(sorted(lengths))}.")
        table = pd.DataFrame(list(y))
    elif two_axes and not isinstance(y, pd.DataFrame):
        table = pd.DataFrame(y if np.ma.isMA(y) else np.asarray(y))
    several = isinstance(table, pd.DataFrame) and table.shape[1] > 1
    return table if several else _one_column(y, what)


def _holds_labels(values: pd.Series) -> bool:
    """Whether a column is categorical, or mostly text of which none is a number."""
    if values.dtype.kind in "biuf":
        return False
    texts = [v for v in values.dropna().iloc[:1000] if isinstance(v, str)]
    words = texts and pd.to_numeric(pd.Series(texts), errors="coerce").isna().all()
    words = words and len(texts) > values.iloc[:1000].count() / 2 and len(set(texts)) > 1
    return bool(words) or isinstance(values.dtype, pd.CategoricalDtype)


def as_floats(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """The table as floats with flat labels. Only one of several columns may have missing cells."""
    columns = [own for _, own in table.items()]
    if len(columns) > 1 and (words := [own for own in columns if _holds_labels(own)]):
        names = listing([own.name for own in words], len(words))
        subject, them = ("Columns {} hold", "them") if words[1:] else ("Column {} holds", "it")
        raise InputError(
            f"{subject.format(names)} labels, such as {listing(words[0].dropna().iloc[:1])}, and a "
            f"mixture takes only measurements. Leave {them} out, as with .drop(columns=[{names}])."
        )
    values = np.empty(table.shape)
    for j, own in enumerate(columns):
        values[:, j] = as_numbers(own, column_name(table, j) if len(columns) > 1 else what)
    if len(columns) == 1 and (missing := np.isnan(values[:, 0])).any():
        raise InputError(
            f"{what} is missing in {counted(int(missing.sum()), 'row')}: "
            f"{listing(table.index[missing])}. Remove them, as with .dropna()."
        )
    labels = table.index.to_flat_index(), table.columns.to_flat_index()
    return pd.DataFrame(values, *labels, copy=False)


def _refuse_shape(table: pd.DataFrame) -> None:
    n, d = table.shape
    if d > MOST_COLUMNS or n < FEWEST_ROWS * d:
        raise InputError(
            f"y has {counted(d, 'column')} and {counted(n, 'row')}. A mixture takes at most "
            f"{MOST_COLUMNS} columns, and needs at least {FEWEST_ROWS} rows for each. Keep the "
            "columns that matter, or a few principal components"
            + ("; or transpose y, if its records are its columns." if n < d else ".")
        )
    if (again := table.columns.astype(str).duplicated()).any():
        raise InputError(f"y has two columns named {listing(table.columns[again])}. Keep one.")


def _refuse_constant(records: pd.DataFrame) -> None:
    """Refuse a column that has no spread, or one that floating point cannot square."""
    for j in range(records.shape[1]):
        values, what = records.iloc[:, j].dropna().to_numpy(), column_name(records, j)
        advice = "Leave it out." if records.shape[1] > 1 else "There is no density to fit."
        if values.size < 2:
            raise InputError(
                f"{what} has {counted(values.size, 'value')}; a mixture needs at least 2."
            )
        if values.min() == values.max():
            raise InputError(f"{what} is constant: every value is {values[0]:g}. {advice}")
        with np.errstate(all="ignore"):
            sd = values.std(ddof=1)
        if not 1e-75 < sd < 1e75:
            raise InputError(f"{what} has a standard deviation of {sd:g}. Change its unit.")


def _refuse_dependent(table: pd.DataFrame) -> None:
    """Refuse a column that is a linear function of others. A sample of rows is searched first."""
    sample = table.iloc[:: len(table) // 20_000 + 1]
    complete, d = sample.dropna(), table.shape[1]
    pairs = 1 - sample.corr(min_periods=min(10, len(sample))).abs().to_numpy() < DEPENDENT
    found = np.argwhere(np.triu(pairs, 1))
    involved = found[0] if found.size else np.array([], int)
    if not found.size and len(complete) >= FEWEST_ROWS * d and (complete.std() > 0).all():
        lengths, axes = np.linalg.eigh(complete.corr())
        involved = np.flatnonzero((np.abs(axes[:, 0]) > 1e-3) & (lengths[0] < DEPENDENT))
    if involved.size and len(sample) < len(table):
        rows = table.iloc[:, involved].dropna()
        involved = involved[: involved.size * (np.linalg.eigvalsh(rows.corr())[0] < DEPENDENT)]
    if involved.size:
        kind = "a duplicate, in some unit, of" if involved.size == 2 else "a weighted sum of"
        *others, last = table.columns[involved]
        raise InputError(
            f"Column {listing([last])} is {kind} {listing(others)}, so the records have no density "
            "in so many variables. Leave one of these columns out."
        )


def _warn_of_doubts(table: pd.DataFrame) -> None:
    (n, d), values = table.shape, table.to_numpy()
    for j, own in enumerate(values.T):
        data_checks.warn_of_sentinel(own, column_name(table, j))
        if d > 1 and n >= 20 and (np.diff(own) == 1).all():
            warn(
                f"{column_name(table, j)} counts the rows, and the clusters will follow it. "
                "Leave it out, unless it is a measurement."
            )
    data_checks.warn_of_repeats(table, values[:, np.isnan(values).sum(axis=0).argmin()])
    if (empty := np.isnan(values).all(axis=1)).any():
        warn(
            f"y has no value at all in {counted(int(empty.sum()), 'row')}: "
            f"{listing(table.index[empty])}. They are kept, but their clusters are mere guesses "
            'by size. To remove them, use .dropna(how="all").'
        )
    if d > 3 and n < FEW_ROWS * d:
        warn(
            f"{n} rows say little about clusters in {d} columns, and only clusters that lie far "
            "apart will be found. Consider fewer columns, or a few principal components."
        )


def _warn_of_far_values(records: pd.DataFrame, unit: Floats, stretched: float) -> None:
    for j, sd in enumerate(unit):
        own = records.iloc[:, j].dropna()
        values = own.to_numpy()
        if 0 < stretched * np.ptp(np.quantile(values, [0.1, 0.9], method="nearest")) < sd:
            far = np.abs(values - np.median(values)).argmax()
            what = column_name(records, j, "column")
            warn(
                f"A few far values, such as {values[far]:g} in row {listing([own.index[far]])}, "
                f"set the standard deviation of {what}, and so the default priors. Detail among "
                f"the other values will be smoothed away. Transform {what}, or set "
                "priors={'precision_rate': ...} to about the variance that you expect within a "
                "cluster."
            )
