"""Points of high leverage: values far from all others of a term, as a typing error would be."""

import numpy as np

from gibbsmith.core.types import Floats

#: A value is far out beyond so many times the range of the central 60%: for a Normal, 6 sd.
FENCE = 3.0

#: Far values are wild if they multiply their term's sd more than so many times.
WILD = 2.0


def far_out(terms: Floats) -> np.ndarray:
    """Rows × terms: where a value is far outside the bulk. Zeros that are common are set aside."""
    far = np.zeros(terms.shape, dtype=bool)
    for k, x in enumerate(terms.T):
        used = (x != 0) | (np.mean(x == 0) < 0.2)
        low, high = np.quantile(x[used], [0.2, 0.8]) if used.any() else (0, 0)
        if high > low:
            far[:, k] = used & (np.maximum(low - x, x - high) > FENCE * (high - low))
    return far


def stretch(terms: Floats) -> Floats:
    """How many times its wild values multiply the sd of each term: 1 if it has none."""
    columns = zip(terms.T, far_out(terms).T, strict=True)
    ratio = np.array([x.std() / x[~far].std() if far.any() else 1.0 for x, far in columns])
    return np.where(ratio > WILD, ratio, 1.0)


def tamed(terms: Floats) -> Floats:
    """The terms with their medians in place of wild values."""
    wild = far_out(terms) & (stretch(terms) > 1)
    return np.where(wild, np.median(terms, axis=0), terms) if wild.any() else terms
