"""The structured terms' covariances, written densely from their equations; and data for them."""

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

#: Two components and an island. Area 4 has neighbours but no rows.
NEIGHBOURS = {0: [1, 2], 1: [2], 2: [3], 3: [4], 4: [0], 5: [6], 6: [7], 7: [], 8: []}
AREAS = np.array([0, 1, 2, 3, 5, 6, 7, 8])


def icar(neighbours=NEIGHBOURS):
    """The covariance of the spatial part: each component's scaled generalised inverse."""
    touch = np.zeros((len(neighbours),) * 2)
    for area, others in neighbours.items():
        touch[area, others] = touch[others, area] = 1
    component, found = csgraph.connected_components(touch)[1], np.eye(len(touch))
    for k in np.flatnonzero(np.bincount(component) > 1):
        own = np.ix_(component == k, component == k)
        inverse = np.linalg.pinv(np.diag(touch[own].sum(axis=0)) - touch[own], hermitian=True)
        found[own] = inverse / np.exp(np.log(inverse.diagonal()).mean())
    return found


def bym2(area, share):
    return ((1 - share) * np.eye(len(NEIGHBOURS)) + share * icar())[np.ix_(area, area)]


def ar1(time, series, rho):
    time, series = np.asarray(time, float), np.asarray(series)
    return rho ** np.abs(time - time[:, None]) * (series == series[:, None])


def panel(rows=24, seed=1):
    """Three series at whole times with gaps, in a shuffled order; and other columns."""
    rng, k = np.random.default_rng(seed), np.arange(rows)
    time = k // 3 + (k // 3 > 2) + 2 * (k > rows - 4)
    table = {"t": time, "id": k % 3, "area": AREAS[k * 5 % 8], "g": k // 2 % 2}
    table |= {"x": rng.uniform(0, 10, rows), "w": rng.normal(size=rows)}
    table["u"] = time + rng.uniform(0, 0.7, rows).round(2)
    table["y"] = np.sin(table["x"]) + np.cos(time) + table["area"] / 4 + rng.normal(0, 0.5, rows)
    return pd.DataFrame(table).iloc[rng.permutation(rows)]


def lattice(height, width):
    """The pairs of a grid of areas, which are numbered along its rows."""
    grid = np.arange(height * width).reshape(height, width)
    first, second = (
        np.r_[grid[own].ravel(), grid[:, own].ravel()] for own in (np.s_[1:], np.s_[:-1])
    )
    return pd.DataFrame({"first": first, "second": second})
