"""Which covariance computes a model, and the limits of each."""

from dataclasses import replace

import numpy as np

from gibbsmith.core.errors import InputError
from gibbsmith.models.spatial.integrated import Dense, Filtered, Nearest
from gibbsmith.models.spatial.panels import Panel, panel_rows
from gibbsmith.models.spatial.priors import Structure
from gibbsmith.models.spatial.variants import Covariance, Measurements, Pooled

#: Up to so many sites the covariance is exact. Beyond, each has so many neighbours.
EXACT_SITES, NEIGHBOURS = 2000, 20

MAX_SITES = 2_000_000

#: The most operations in one density: a few seconds.
MAX_NEAREST_COST, MAX_EXACT_COST = 6e10, 1e10

#: The most cells × sites of a filtered panel, whose smoother holds twice as many numbers.
MAX_FILTERED = 20_000_000

#: The limits of a panel whose gaps are imputed.
PANEL_SITES, PANEL_TIMES, PANEL_GAPS = 1000, 200, 12_000

#: A larger share of imputed cells slows the chain more than integrating them out costs. The first
#: holds where a density takes fewer operations than `CHEAP`.
EMPTY_SHARES, CHEAP = (1 / 3, 2 / 3), 3e8


def resolve(structure: Structure, sites: int) -> Structure:
    """The structure with its number of neighbours, if it needs any. Refuses before any work."""
    if not 3 <= sites <= MAX_SITES:
        raise InputError(
            f"A spatial model takes 3 to {MAX_SITES:,} sites with a record, not {sites:,}."
        )
    if structure.time_field:
        if structure.neighbors:
            raise InputError(
                "neighbors= cannot be combined with time_field=. Leave out neighbors, or leave "
                "out time_field and put the time in the trend."
            )
        return structure
    if structure.neighbors is None:
        return replace(structure, neighbors=NEIGHBOURS) if sites > EXACT_SITES else structure
    if Nearest.cost(sites, sites, structure) > MAX_NEAREST_COST:
        raise InputError(
            f"neighbors={structure.neighbors:,} is too many for {sites:,} sites: the cost grows "
            f"with its cube. {NEIGHBOURS} is usually enough."
        )
    return structure


def choose(structure: Structure, measured: Measurements) -> Covariance:
    """The quickest covariance that computes a resolved structure."""
    sites, repeated = len(measured.places), structure.site_noise or structure.time_field
    if structure.time_field and np.ptp(measured.clock) == 0:
        raise InputError("time_field needs time=, a column with at least two different times.")
    if repeated and measured.site.size == sites:
        raise InputError(
            "site_noise and time_field need sites with several records. With one value a "
            "site they cannot be told from the nugget; leave them out."
        )
    if structure.neighbors:
        return Nearest(structure, measured)
    if measured.errors is None and not structure.free:
        return Pooled(structure, measured)
    if not structure.time_field and (structure.anisotropy or measured.errors is not None):
        return Dense(structure, measured)
    return _for_panel(structure, measured)


def _for_panel(structure: Structure, measured: Measurements) -> Covariance:
    sites, (row, keys) = len(measured.places), panel_rows(measured)
    cells = int(np.count_nonzero(keys[row, 1] == 0))
    filters = structure.time_field and cells * sites <= MAX_FILTERED
    kinds: list[type[Dense | Filtered]] = [Dense, Filtered] if filters else [Dense]
    kind = min(kinds, key=lambda kind: kind.cost(cells, sites, structure))
    cost, size, empty = kind.cost(cells, sites, structure), len(keys) * sites, None
    small = sites <= PANEL_SITES and len(keys) <= PANEL_TIMES and size - row.size <= PANEL_GAPS
    if small and measured.errors is None:
        if 1 - row.size / size <= EMPTY_SHARES[cost > CHEAP] or cost > MAX_EXACT_COST:
            return Panel(structure, measured)
        gaps = np.delete(np.arange(size), row * sites + measured.site)
        empty = keys[gaps // sites, 0], gaps % sites
    if cost > MAX_EXACT_COST:
        raise InputError(
            f"A time_field at {sites:,} sites and {np.unique(measured.clock).size:,} times, with "
            f"{cells:,} cells filled, is past the limits. It takes about 3,700 filled cells; or "
            f"1.5 billion cells × sites² and {MAX_FILTERED:,} cells × sites; or, without se=, "
            f"{PANEL_SITES:,} sites by {PANEL_TIMES} times with {PANEL_GAPS:,} empty cells. "
            "Aggregate the times, or leave out time_field and put the time in the trend."
        )
    return kind(structure, measured, empty)
