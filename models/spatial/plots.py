"""Figures of the data, the grid posterior, the hold-out checks and the maps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gibbsmith.core import plotting
from gibbsmith.core.checks import listing, one_of
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known
from gibbsmith.core.plotting import ALERT, MAIN, literal
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.custom_steps.kernels.spatial.kriging import Draws
from gibbsmith.custom_steps.kernels.spatial.priors import Grid, cell_edges, site_spacing
from gibbsmith.models.shared import marks
from gibbsmith.models.spatial import draws
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.variogram import curve, implied

MAP_SIZE = (5.6, 4.8)
COLOURS = {"sd": "YlOrBr", "exceedance": "PuBu"}
LEVELS = "YlGnBu"

#: More sites than this would hide a map, so they are not marked on it.
MOST_DOTS = 2000


def data(records: Records, ax: Axes | None) -> Axes:
    """A map of the mean response at each site."""
    ax = plotting.axes(ax, MAP_SIZE)
    counts = np.bincount(records.site)
    means = np.bincount(records.site, records.response) / counts
    x, y = records.on_map().T
    many = x.size > MOST_DOTS
    size, edge = (max(70_000 / x.size, 0.6), 0) if many else (np.clip(6000 / x.size, 8, 70), 0.5)
    style = {"edgecolors": "0.25", "linewidths": edge, "rasterized": many}
    # Smoothing would fade dots of a pixel's size towards white.
    style["antialiased"] = not many
    dots = ax.scatter(x, y, float(size), c=means, cmap=LEVELS, **style)
    name = literal(records.table.trend.name)
    _frame(records, ax)
    _colour_bar(ax, dots, f"mean {name}" if counts.max() > 1 else name)
    return ax


def residuals(records: Records, ax: Axes | None) -> Axes:
    """Least-squares residuals against fitted values, with their means in up to ten classes."""
    ax = plotting.axes(ax)
    residual = records.columns[:, -1] * records.scale
    fitted = records.offset(records.columns[:, :-1])
    x = marks.residual_axes(ax, records.table.trend.name, fitted, residual)
    ax.scatter(x, residual, 9, c=MAIN, alpha=0.4, linewidths=0, rasterized=True)
    rank = marks.distinct(fitted, residual)
    # With a term for each fitted value, as for categories, every mean is zero.
    if rank.max() >= len(records.terms):
        means = [[x[k].mean(), residual[k].mean()] for k in _classes(rank)]
        ax.plot(*np.array(means).T, ".-", color=ALERT, label="local mean")
        ax.legend(frameon=False, loc="upper left", fontsize="small")
    ax.set_title(literal(records.table.formula), fontsize="small", wrap=True)
    return ax


def _classes(rank: Ints) -> list[Ints]:
    """The records in order, in classes of a tenth or more, which keep ties together."""
    size, cuts = max(rank.size // 10, 5), [0]
    for end in np.bincount(rank).cumsum():
        if cuts[-1] + size <= end <= rank.size - size:
            cuts.append(int(end))
    return np.split(np.argsort(rank), cuts[1:])


def variogram(
    records: Records, found: xr.Dataset, ax: Axes | None, sample: Draws | None = None
) -> Axes:
    """The empirical variogram, whole or by direction, with the curves of a fit's `sample`.

    Without one, it has its least-squares curves, or else a line through each direction's points.
    """
    ax = plotting.axes(ax)
    nearest, farthest = found["distance"].to_numpy()[[0, -1]]
    distance = np.linspace(0, farthest * 1.03, 200)
    if needs_log_axis(found):
        distance = np.geomspace(nearest / 2, farthest * 1.1, 200)
        ax.set_xscale("log")
        plotting.log_ticks(ax.xaxis, distance)
    if "direction" in found.dims:
        for k, angle in enumerate(found["direction"].to_numpy()):
            part = found.isel(direction=k).dropna("distance", subset=["directional"])
            colour = plotting.nth_colour(k)
            style: Any = {"color": colour, "marker": "osD^"[k % 4], "markersize": 4}
            if sample is not None:
                style["linestyle"] = "none"
                curves = implied(records, sample, distance, angle)
                ax.plot(distance, np.median(curves, axis=0), color=colour)
            ax.plot(part["directional_distance"], part["directional"], label=f"{angle:g}°", **style)
    else:
        sizes = 12 + 50 * found["pairs"] / found["pairs"].max()
        ax.scatter(
            found["distance"], found["semivariance"], sizes, c="black", zorder=3, label="residuals"
        )
        if sample is None:
            for k, nu in enumerate(found["nu"].to_numpy()):
                fit = curve(distance, nu, *(float(found[n][k]) for n in ("sigma2", "phi", "tau2")))
                colour, dashes = plotting.nth_colour(k), ("-", "--", "-.", ":")[k % 4]
                ax.plot(distance, fit, dashes, color=colour, label=f"ν = {nu:g}")
        else:
            curves = implied(records, sample, distance)
            middle, *band = np.quantile(curves, [0.5, 0.025, 0.975], axis=0)
            plotting.mean_and_band(ax, distance, middle, band, "fitted model", 0.95)
    ax.set(xlabel=f"distance{_unit(records)}", xlim=(distance[0], None), ylim=(0, None))
    ax.set_ylabel(f"semivariance of {literal(records.table.trend.name)}")
    where: Any = "lower center" if sample is None else "lower right"
    if needs_log_axis(found):
        ax.legend(frameon=False, loc="best")
    else:
        ax.legend(frameon=False, loc=where, ncols=3 + ("direction" in found.dims))
    return ax


def needs_log_axis(found: xr.Dataset) -> bool:
    """Whether a variogram's nearest classes are so close that they need a logarithmic axis."""
    nearest, second, farthest = found["distance"].to_numpy()[[0, 1, -1]]
    return bool(nearest > 0 and second < farthest / 30)


def grid(records: Records, idata: Result, ax: Axes | None) -> Axes:
    """The posterior probability of each (φ, γ²), over the part of the grid that holds it."""
    axes = records.covariance.grid
    if (mass := records.covariance.grid_mass(idata["posterior"].attrs["method"])) is None:
        axes, mass = _binned(records, axes, draws.read(records, idata).psi)
    else:
        axes, mass = _cropped(records, axes, mass.sum(axis=0))
    ax = plotting.axes(ax, (6.0, 4.2))
    edges = [np.exp(cell_edges(axis)) for axis in axes[1:]]
    mesh = ax.pcolormesh(*edges, mass.T, cmap="Blues", vmin=0, rasterized=True)
    ax.set(xscale="log", yscale="log")
    ax.set(xlabel=f"range φ{_unit(records)}", ylabel="nugget ratio γ²")
    for axis, bounds in zip((ax.xaxis, ax.yaxis), edges, strict=True):
        plotting.log_ticks(axis, bounds)
    spacing = site_spacing(records.places)
    if edges[0][0] < spacing < edges[0][-1]:
        ax.axvline(spacing, color=ALERT, linestyle="--", linewidth=1, label="site spacing")
        ax.legend(frameon=False)
    _colour_bar(ax, mesh, "posterior probability")
    return ax


def _cropped(records: Records, axes: Grid, mass: Floats) -> tuple[Grid, Floats]:
    """A default axis without the ends that hold a thousandth of the mass each."""
    kept = []
    for given, marginal in zip(records.structure.axes[1:], (mass.sum(1), mass.sum(0)), strict=True):
        low, high = marginal.cumsum().searchsorted([0.001, 0.999])
        kept.append(slice(max(low - 1, 0), high + 2) if given is None else slice(None))
    return Grid(axes.nu, axes.phi[kept[0]], axes.gamma2[kept[1]]), mass[tuple(kept)]


def _binned(records: Records, axes: Grid, psi: Floats) -> tuple[Grid, Floats]:
    """The share of the draws in each cell. A default grid is cut to the draws, and coarsened."""
    centres = []
    for axis, own, values in zip(axes[1:], records.structure.axes[1:], psi[:, 1:3].T, strict=True):
        low, high = axis.searchsorted([values.min(), values.max()])
        near = axis[max(low - 2, 0) : high + 3]
        step = 1 + 2 * (near.size // 50)
        # An odd step keeps the grid's points off the edges of the wider cells.
        wide = near[0] * (near[1 % near.size] / near[0]) ** np.arange(0, near.size + step - 1, step)
        centres.append(wide if own is None else axis)
    edges = [cell_edges(axis) for axis in centres]
    counts = np.histogramdd(np.log(psi[:, 1:3]), edges)[0]
    return Grid(axes.nu, *centres), counts / len(psi)


def hold_out(records: Records, check: xr.Dataset, row: Any, ax: Axes | None) -> Axes:
    """One held-out record's predictive draws, or the probability integral transforms of all."""
    if not isinstance(check, xr.Dataset) or "pit" not in check:
        raise InputError("check must be what hold_out returned.")
    if row is None:
        return _calibration(check["pit"].dropna("row").to_numpy(), ax)
    if "draws" not in check:
        raise InputError("A histogram of one record needs hold_out(rows=[...]).")
    record = check.isel(row=Known(check.indexes["row"], "row").require([row], "is not among")[0])
    if np.isnan(record["mean"]):
        raise InputError(f"Row {listing([row])} could not be predicted from the other records.")
    ax = plotting.axes(ax)
    ax.hist(record["draws"], 35, density=True, color=MAIN, alpha=0.65, label="predicted")
    ax.axvline(float(record["observed"]), color=ALERT, linewidth=2, label="held out")
    ax.set(xlabel=literal(records.table.trend.name), ylabel="density")
    ax.set_title(f"Row {literal(row)}")
    ax.legend(frameon=False)
    return ax


def _calibration(pit: Floats, ax: Axes | None) -> Axes:
    """A histogram of predictive probabilities, which is flat for honest predictions."""
    ax = plotting.axes(ax)
    bins = int(np.clip(pit.size // 25, 5, 20))
    ax.hist(pit, bins, range=(0, 1), color=MAIN, alpha=0.65, edgecolor="white")
    ax.axhline(pit.size / bins, color=ALERT, linestyle="--", label="calibrated")
    ax.set(xlabel="predictive probability of a value below the held-out one", ylabel="records")
    ax.set(xlim=(0, 1), ylim=(0, ax.get_ylim()[1] * 1.1))
    ax.legend(frameon=False, loc="upper right")
    return ax


def one_map(records: Records, maps: xr.Dataset, quantity: str, time: Any, ax: Axes | None) -> Axes:
    """One quantity at one time."""
    times = _times(maps, [quantity])
    if time is None and len(times) > 1:
        raise InputError(f"Choose time= from {listing(times)}, or use plot_maps.")
    position = 0 if time is None else int(Known(times, "time").require([time], "is not among")[0])
    ax = plotting.axes(ax, MAP_SIZE)
    _colour_bar(ax, _paint(records, maps, quantity, position, ax), _label(records, maps, quantity))
    if times[position] is not None:
        ax.set_title(literal(times[position]))
    return ax


def all_maps(records: Records, maps: xr.Dataset, quantities: Sequence[str] | None, ax: Any) -> Any:
    """A row of maps for each quantity, with a column for each time and one colour scale a row."""
    if quantities is None:
        quantities = [name for name in ("mean", "sd", "exceedance") if name in maps]
    quantities = [quantities] if isinstance(quantities, str) else list(quantities)
    times = _times(maps, quantities)
    shape = len(quantities), len(times)
    if ax is None:
        import matplotlib.pyplot as plt

        ratio = _aspect(records) * np.ptp(maps["y"].data) / np.ptp(maps["x"].data)
        ratio = float(np.clip(ratio, 0.5, 1.5))
        size = 2.3 * shape[1] + 1.4, 2.3 * ratio * shape[0] + 0.8
        ax = plt.subplots(*shape, figsize=size, layout="compressed", squeeze=False)[1]
    if np.size(ax) != np.prod(shape):
        raise InputError(f"ax must hold {shape[0]} × {shape[1]} axes: quantities × times.")
    panels = np.reshape(ax, shape)
    for i, quantity in enumerate(quantities):
        for j, time in enumerate(times):
            mesh = _paint(records, maps, quantity, j, panels[i, j], dot=4)
            panels[i, j].locator_params(nbins=3)
            panels[i, j].tick_params(labelleft=j == 0, labelbottom=i == shape[0] - 1)
            panels[i, j].xaxis.label.set_visible(i == shape[0] - 1)
            panels[i, j].yaxis.label.set_visible(j == 0)
            if i == 0 and time is not None:
                panels[i, j].set_title(literal(time))
        _colour_bar(panels[i, -1], mesh, _label(records, maps, quantity), width=0.06)
    return panels


def _times(maps: xr.Dataset, quantities: Sequence[str]) -> list[Any]:
    """The times of some maps, which are checked to hold these quantities."""
    if not isinstance(maps, xr.Dataset) or not {"x", "y"} <= set(maps.dims):
        raise InputError("maps must be what predict_map returned.")
    for quantity in quantities:
        if quantity == "exceedance" and quantity not in maps:
            raise InputError("A map of exceedance needs predict_map(threshold=...).")
        one_of(quantity, list(maps.data_vars), "quantity")
    if "time" in maps.dims:
        return list(maps.indexes["time"])
    return [maps["time"].expand_dims("one").to_index()[0] if "time" in maps.coords else None]


def _paint(
    records: Records, maps: xr.Dataset, quantity: str, time: int, ax: Axes, dot: float = 9
) -> Any:
    """Draw one map with its sites, on a colour scale that spans all the times."""
    values = maps[quantity]
    low, high = (0, 1) if quantity == "exceedance" else (values.min(), values.max())
    mesh = ax.pcolormesh(
        maps["x"],
        maps["y"],
        values.isel(time=time, missing_dims="ignore"),
        cmap=COLOURS.get(quantity, LEVELS),
        vmin=float(low),
        vmax=float(high),
        shading="nearest",
        rasterized=True,
    )
    ax.autoscale_view()
    ax.set_autoscale_on(False)
    if len(records.places) <= MOST_DOTS:
        x, y = records.on_map().T
        dot *= min(1.0, 150 / x.size)
        ax.scatter(x, y, dot, c="black", edgecolors="white", linewidths=dot / 20)
    _frame(records, ax)
    return mesh


def _label(records: Records, maps: xr.Dataset, quantity: str) -> str:
    name = literal(maps.attrs.get("response", records.table.trend.name))
    if quantity == "exceedance":
        return f"P({name} > {maps.attrs['threshold']:.4g})"
    return f"{quantity}{' bound' * (quantity in ('lower', 'upper'))} of {name}"


def _aspect(records: Records) -> float:
    """What makes a kilometre equally long in both directions, at the middle latitude."""
    if not records.table.lonlat:
        return 1.0
    return float(1 / max(np.cos(np.radians(records.positions[:, 1].mean())), 0.05))


def _frame(records: Records, ax: Axes) -> None:
    table = records.table
    ax.set(xlabel=literal(table.coords[0]), ylabel=literal(table.coords[1]))
    ax.set_aspect(_aspect(records))
    figure = ax.figure
    if isinstance(figure, Figure) and len(figure.axes) == 1 and figure.get_constrained_layout():
        # Beside axes of a fixed shape, the plain constrained layout can cut off the labels.
        figure.set_layout_engine("compressed")
    ax.spines[:].set_visible(True)
    ax.locator_params(nbins=5)
    if table.lonlat:
        ax.xaxis.set_major_formatter(ticker.FuncFormatter(lambda v, _: _degrees(v, "EW")))
        ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda v, _: _degrees(v, "NS")))


def _degrees(value: float, sides: str) -> str:
    value = round((value + 180) % 360 - 180, 9)
    return f"{abs(value):.8g}°{'' if abs(value) in (0, 180) else sides[int(value < 0)]}"


def _colour_bar(ax: Axes, colours: Any, label: str, width: float = 0.04) -> None:
    # An inset keeps the bar as tall as the map, whatever the map's aspect.
    ax.figure.colorbar(colours, cax=ax.inset_axes((1 + width, 0, width, 1)), label=label)


def _unit(records: Records) -> str:
    return f" ({records.table.distance_unit})" if records.table.distance_unit else ""
