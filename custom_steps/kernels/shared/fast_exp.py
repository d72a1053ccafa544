"""An exponential function that the compiler can vectorise, unlike `math.exp`."""

import math

import numpy as np

from gibbsmith.custom_steps.kernels.shared.jit import vector_part

LOG_2 = math.log(2.0)
POWER_SERIES = tuple(LOG_2**k / math.factorial(k) for k in range(11, -1, -1))


@vector_part
def fast_exp(x: float) -> float:
    """exp(x) for x ≤ 0, to 13 digits. An x below −300 counts as −300.

    With t = x / log 2 and k the nearest whole number, exp(x) = 2^k 2^(t − k). The second factor is
    a Taylor series, and the first is made by writing k into the exponent bits of a float.
    """
    t = max(x, -300.0) / LOG_2
    whole = np.floor(t + 0.5)
    value = 0.0
    for coefficient in POWER_SERIES:
        value = value * (t - whole) + coefficient
    return value * np.int64((np.int32(whole) + 1023) << 52).view(np.float64)
