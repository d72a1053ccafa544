"""Pictures of many sequences: the states' shares over time, and the chain as a graph."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch, Patch
from matplotlib.ticker import MaxNLocator

from gibbsmith.core.plotting import MAIN, MUTED, PALETTE, SECOND, axes, literal
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.markov.shares import Shares

MOST_LINES, MOST_NODES = len(PALETTE), 15
GRAPH = (7.0, 5.5)

#: An arrow is drawn if it takes this share of the moves away from its state.
FAINTEST = 0.05
BEND = 0.12


def _commonest(shares: Floats, most: int) -> np.ndarray:
    return np.sort(np.argsort(-shares, kind="stable")[:most])


def shares(found: Shares, ax: Axes | None) -> Axes:
    """A line for each of the commonest states, in a band of its replicates."""
    ax, (_, lengths, states, name, _, calendar, *_) = axes(ax), found.sequences
    lower, upper = np.quantile(found.replicates, [0.025, 0.975], axis=0)
    shown, handles = _commonest(np.nansum(found.observed, axis=0), MOST_LINES), []
    for k, colour in zip(shown, PALETTE, strict=False):
        ax.fill_between(found.steps, lower[:, k], upper[:, k], color=colour, alpha=0.25, lw=0)
        marker = "o" if len(found.steps) < 25 else ""
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 3}
        handles += ax.plot(found.steps, found.observed[:, k], label=literal(states[k]), **style)
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    notes = [f"{found.pooled:,} steps a point"] * (found.pooled > 1)
    notes += [f"a sample of {lengths.size:,} sequences"] * found.sampled
    if calendar:
        every = -(-len(calendar) * (max(map(len, calendar)) + 3) // 64)
        ticks = range(0, min(int(found.steps[-1]) + 1, len(calendar)), every)
        ax.set_xticks(ticks, [literal(calendar[k]) for k in ticks])
    xlabel = ("time" if calendar else "steps from the start") + f" ({', '.join(notes)})" * bool(
        notes
    )
    ax.set(xlabel=xlabel, ylabel="share", ylim=(0, None))
    title = literal(name) + f" ({shown.size} of {len(states)})" * (shown.size < len(states))
    band = Patch(color=MUTED, alpha=0.25, linewidth=0, label="95% of\nreplicates")
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    ax.legend(handles=[*handles, band], title=title, **place)
    return ax


def _chance(value: float) -> str:
    return (
        f"{value:.2f}" if 0.095 <= value < 0.995 else f"{value:.3f}" if value >= 0.001 else "<0.001"
    )


def _number_arrows(ax: Axes, arrows: Ints, chances: Floats, centres: Any, radius: float) -> None:
    """The likeliest first, each where it is furthest from other arrows; none on top of another."""
    a, b, t = centres[arrows[:, :1]], centres[arrows[:, 1:]], np.linspace(0.1, 0.9, 33)
    curves = a + (b - a) * (t - 2j * BEND * t * (1 - t))
    free = np.abs(curves[..., None] - centres).min(axis=2) > radius + 0.14
    box = {"facecolor": "white", "edgecolor": "none", "boxstyle": "round,pad=0.25"}
    for k in np.argsort(-chances, kind="stable"):
        others = np.delete(curves, k, axis=0).ravel()
        room = np.abs(curves[k, :, None] - others).min(axis=1, initial=0.15) - 0.02 * abs(t - 0.45)
        if free[k].any():
            z = curves[k, np.argmax(np.where(free[k], room, -1))]
            ax.text(z.real, z.imag, _chance(chances[k]), ha="center", va="center", size=8, bbox=box)
            free &= (abs(curves.real - z.real) > 0.25) | (abs(curves.imag - z.imag) > 0.09)


def graph(table: pd.DataFrame, common: Floats, absorbing: np.ndarray, ax: Axes | None) -> Axes:
    """The commonest states in a ring, with an arrow for each of their usual moves."""
    ax, moves = axes(ax, GRAPH), np.nan_to_num(table.to_numpy()) * (1 - np.eye(len(table)))
    shown = _commonest(common, MOST_NODES)
    angles = np.pi / 2 - 2 * np.pi * np.arange(shown.size) / shown.size
    centres = np.exp(1j * (angles + np.pi / 2 * (shown.size == 2)))
    radius, nodes = min(0.16, 1.9 / shown.size), []
    for k, z in zip(shown, centres, strict=True):
        colour, stay = SECOND if absorbing[k] else PALETTE[5], table.iat[k, k]
        nodes.append(ax.add_patch(Circle((z.real, z.imag), radius, color=colour, alpha=0.5)))
        inside = (
            "end" if absorbing[k] else "?" if np.isnan(stay) else _chance(stay) if stay else "0"
        )
        ax.text(z.real, z.imag, inside, ha="center", va="center", size="small")
        side = "center" if abs(z.real) < 0.1 else "left" if z.real > 0 else "right"
        out = z * (1 + radius + (0.1 if side == "center" else 0.06))
        ax.text(out.real, out.imag, literal(table.index[k]), ha=side, va="center", weight="bold")
    drawn = ((moves > 0) & (moves >= FAINTEST * moves.sum(axis=1, keepdims=True)))[shown][:, shown]
    moves = moves[shown][:, shown]
    for i, j in np.argwhere(drawn):
        (a, b), weight = centres[[i, j]], moves[i, j] / moves[drawn].max()
        style: dict[str, Any] = {
            "color": MAIN,
            "alpha": 0.35 + 0.5 * weight,
            "lw": 0.5 + 4 * weight,
        }
        bend: dict[str, Any] = {"connectionstyle": f"arc3,rad={BEND}", "arrowstyle": "-|>"}
        ends: dict[str, Any] = {"patchA": nodes[i], "patchB": nodes[j], "mutation_scale": 13}
        ax.add_patch(FancyArrowPatch((a.real, a.imag), (b.real, b.imag), **style | bend | ends))
    _number_arrows(ax, np.argwhere(drawn), moves[drawn], centres, radius)
    some = f"The {shown.size} commonest of {len(table)} states. " * (shown.size < len(table))
    ax.set_xlabel(
        f"{some}A circle holds the chance of staying.\nAn arrow under {FAINTEST:.0%} of the moves "
        "away from its state is left out.",
        size="small",
    )
    ax.set(xlim=(-1.75, 1.75), ylim=(centres.imag.min() - 0.4, centres.imag.max() + 0.4))
    ax.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    return ax
