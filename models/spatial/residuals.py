"""What the trend's residuals show without a fit: correlation, outliers, shared noise."""

from collections.abc import Callable
from itertools import chain

import numpy as np
from scipy import sparse, stats
from scipy.spatial import KDTree

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial.panel import group_means
from gibbsmith.custom_steps.kernels.spatial.priors import diagonal
from gibbsmith.models.spatial.inputs import Records

#: A record is compared with the median of so many nearest others.
NEAREST = 5

#: The test for spatial correlation looks at so many neighbours of each site.
MORAN_NEAREST = 20

#: At most so many values on each side are outliers. They are judged by the next `TAIL` largest.
MOST_OUTLIERS, TAIL = 5, 15

#: An outlier departs at least so many times as far as any other.
LEAD = 2.0

#: The significance levels of the test for a gap: in the values, and in those without their skew.
CHANCES = (1e-3, 0.05)

#: The times share noise if the F ratio between them is above the first, with a p-value below the
#: second.
DESIGN_EFFECT, SIGNIFICANT = 2.0, 1e-4


def neighbours_chance(records: Records, variance: float) -> float:
    """The p-value of a test that neighbouring sites' residuals are no more alike than any others.

    It is a permutation test of Moran's statistic on Normal scores, in which a site's kth nearest
    neighbour has the weight 1/k. Sites are also weighted by their precisions, given the `variance`
    that records have beside any known errors. It tests the sites' means; and if the field changes
    with time, also the departures from those means at each time.
    """
    site, residual = records.site, records.columns[:, -1]
    weights = np.ones(site.size) / (variance + records.error_variances)
    totals, count = np.bincount(site, weights), len(records.places)
    root, means = (
        np.sqrt(totals / np.bincount(site)),
        np.bincount(site, weights * residual) / totals,
    )
    k = np.arange(1, min(MORAN_NEAREST + 1, count))
    near = KDTree(records.places).query(records.places, k + 1)[1]
    pairs = root[:, None] * root[near] / k
    scores = _normal_scores(root * (means - np.average(means, weights=root**2)))
    products: list[Callable[[Ints], Floats]] = [lambda at: scores[at, None] * scores[at[near]]]
    if records.structure.time_field:
        departures = _normal_scores(residual - means[site])
        panel = sparse.csr_array((departures, (site, records.time)))
        gram = (panel @ panel.T).toarray()
        products.append(lambda at: gram[at[:, None], at[near]])
    rng, repeats = np.random.default_rng(0), 999 if count < 5000 else 199
    orders = chain([np.arange(count)], (rng.permutation(count) for _ in range(repeats)))
    sums = np.array([[np.sum(pairs * each(at)) for each in products] for at in orders])
    return min(len(products) * float(np.mean(sums >= sums[0], axis=0).min()), 1.0)


def _normal_scores(values: Floats) -> Floats:
    return stats.norm.ppf((stats.rankdata(values) - 0.5) / values.size)


def warn_of_outliers(records: Records) -> None:
    """Name the records that lie far from the trend and their neighbours, unlike all the others.

    A skewed response has a long tail with wide gaps, but its logarithm has not. So a value must
    stand out on both scales.
    """
    response, known = records.response, records.error_variances
    if response.size < 2 * NEAREST:
        return
    design, (near, remote) = records.columns[:, :-1], _neighbours(records)
    local, outliers = _local_residuals(response, design, near, remote, known), []
    for sign in (1, -1):
        apart = _beyond_a_gap(sign * local, CHANCES[0], LEAD)
        if apart.size:
            evened = _without_skew(sign * response, apart)
            still = _beyond_a_gap(_local_residuals(evened, design, near, remote), CHANCES[1])
            outliers += np.intersect1d(apart, still).tolist()
    if outliers:
        labels, name = records.labels[outliers], records.table.trend.name
        named = [
            f"{response[k]:g} in row {listing([row])}"
            for k, row in zip(outliers, labels, strict=True)
        ]
        warn(
            f"{name} is {', '.join(named)}, far from what the trend and the nearby records "
            "suggest. The errors are Normal, so one such value can change the range, the nugget "
            "and every interval. If it is a mistake, correct it or make it missing."
        )


def _without_skew(values: Floats, suspects: Ints) -> Floats:
    """log(values + c), for the c that centres the others' median between their outer quantiles.

    That is the three-parameter lognormal. Values with no skew to the right stay as they are.
    """
    above = values - values.min()
    low, middle, high = np.quantile(np.delete(above, suspects), [0.05, 0.5, 0.95])
    if low + high <= 2 * middle:
        return values
    least = np.quantile(above[above > 0], 0.1, method="lower")
    return np.log1p(above / max((middle**2 - low * high) / (low + high - 2 * middle), least))


def _neighbours(records: Records) -> tuple[Ints, Floats]:
    """Each record's nearest others, and their mean distance over its median, but at least 1."""
    places, count = records.places[records.site], records.site.size
    tiny = 1e-9 * diagonal(places)
    # Among the records of one site, adjacent rows are the nearest.
    points = np.column_stack([places, np.linspace(0.0, tiny, count)])
    distances, near = KDTree(points).query(points, list(range(2, NEAREST + 2)))
    distance = np.maximum(distances.mean(axis=1), tiny)
    return near, np.maximum(distance / np.median(distance), 1.0)


def _local_residuals(
    values: Floats, design: Floats, near: Ints, remote: Floats, known: Floats | float = 0.0
) -> Floats:
    """Each residual of a Huber regression less its neighbours' median, divided by a robust sd.

    That sd grows with the neighbours' distance, at most in proportion and at most to twice the
    sd of the residuals themselves. It includes the `known` variances.
    """
    values = values - np.median(values)
    residual, floor = values, 1e-12 * np.ptp(values)
    for _ in range(10):
        bound = max(_robust_sd(residual), floor)
        weighted = design.T * (bound / np.maximum(np.abs(residual), bound))
        residual = values - design @ np.linalg.lstsq(weighted @ design, weighted @ values)[0]
    local = residual - np.median(residual[near], axis=1)
    least = max(_robust_sd(local), floor)
    size = np.minimum(least * remote, max(2 * _robust_sd(residual), least))
    return local / np.sqrt(size**2 + known)


def _robust_sd(values: Floats) -> float:
    """The 68% quantile of the magnitudes, which for Normal values is their sd."""
    return float(np.quantile(np.abs(values), 0.68))


def _beyond_a_gap(values: Floats, chance: float, lead: float = 1.0) -> Ints:
    """The positions of the few largest values, if too wide a gap parts them from the rest.

    In an exponential tail the spacings i (xᵢ − xᵢ₊₁) of the decreasing values are independent
    and alike (Rényi's representation). So one exceeds g, beside m others of sum s, with the chance
    (1 + g/s)^−m. A Normal tail is lighter, and makes the chance smaller still.
    """
    order = np.argsort(-values)[: min(MOST_OUTLIERS + TAIL + 1, values.size // 2 + 1)]
    top = values[order]
    for count in range(min(MOST_OUTLIERS, values.size // 10), 0, -1):
        tail = top[count : count + TAIL + 1]
        spread = -np.diff(tail) @ np.arange(count + 1, count + tail.size)
        least = spread * (chance ** (-1 / (tail.size - 1)) - 1)
        # Tied values have no spacings, and say nothing of a tail.
        if spread > 1e-6 * top[count] > 0 and top[count - 1] > max(tail[0] + least, lead * tail[0]):
            return order[:count]
    return order[:0]


def warn_of_shared_times(records: Records) -> None:
    """Warn if the trend changes with time, and the records of one time share what it leaves.

    Without a `time_field` they count as independent evidence about that change. The test is the
    analysis of variance, by time, of the residuals of the trend and a level for each site.
    """
    time, times, site = records.time, len(records.time_labels), records.site
    spare = site.size - len(records.places) - times - len(records.terms)
    if records.structure.time_field or times < 3 or spare < 1:
        return
    within = records.columns - group_means(site, records.columns)[site]
    counts, design = np.bincount(time), within[:, :-1]
    variances, axes = np.linalg.eigh(design.T @ design)
    varying = variances > 1e-9 * np.sum(records.columns[:, 0] ** 2)
    design = design @ (axes[:, varying] / np.sqrt(variances[varying]))
    residual = within[:, -1] - design @ (design.T @ within[:, -1])
    between = group_means(time, np.column_stack([design, residual])) * np.sqrt(counts)[:, None]
    # The degrees of freedom that the trend takes from the times' means.
    taken, shared = np.sum(between[:, :-1] ** 2), between[:, -1] @ between[:, -1]
    left, rest = times - 1 - taken, residual @ residual - shared
    if taken < 0.5 or left < 0.5 or rest <= 0:
        return
    ratio = shared / left / (rest / spare)
    if ratio > DESIGN_EFFECT and stats.f.sf(ratio, left, spare) < SIGNIFICANT:
        warn(
            f"The records of one {records.table.time} rise and fall together, but this covariance "
            "takes them as independent. So the intervals of the trend's terms that change with "
            'time are too narrow. Pass time_field="independent" or "ar1".'
        )
