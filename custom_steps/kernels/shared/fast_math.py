"""Elementary functions that the compiler can vectorise, unlike those of `math`."""

import math

import numpy as np

from gibbsmith.custom_steps.kernels.shared.jit import hot_vector_part

LOG_2 = math.log(2.0)
LOG_ROOT_2PI = 0.5 * math.log(2.0 * math.pi)
POWER_SERIES = tuple(LOG_2**k / math.factorial(k) for k in range(11, -1, -1))
ATANH_SERIES = tuple(2.0 / (2 * k + 1) for k in range(14, -1, -1))
STIRLING_SERIES = 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12


@hot_vector_part
def fast_exp(x: float) -> float:
    """exp(x) for x ≤ 700, to 13 digits. An x below −300 counts as −300.

    With t = x / log 2 and k the nearest whole number, exp(x) = 2^k 2^(t − k). The second factor is
    a Taylor series, and the first is made by writing k into the exponent bits of a float.
    """
    t = max(x, -300.0) / LOG_2
    whole = np.floor(t + 0.5)
    value = 0.0
    for coefficient in POWER_SERIES:
        value = value * (t - whole) + coefficient
    return value * np.int64((np.int32(whole) + 1023) << 52).view(np.float64)


@hot_vector_part
def fast_log1p(x: float) -> float:
    """log(1 + x) for 0 ≤ x ≤ 1, by the series of 2 atanh(x / (2 + x))."""
    s, value = x / (2.0 + x), 0.0
    for coefficient in ATANH_SERIES:
        value = value * (s * s) + coefficient
    return value * s


@hot_vector_part
def fast_log(x: float) -> float:
    """log x for a positive, normal float, from its exponent bits and its mantissa."""
    bits = np.float64(x).view(np.int64)
    mantissa = np.int64((bits & ((1 << 52) - 1)) | (1023 << 52)).view(np.float64)
    return LOG_2 * np.float64(np.int32((bits >> 52) - 1023)) + fast_log1p(mantissa - 1.0)


@hot_vector_part
def fast_lgamma(x: float) -> float:
    """log Γ(x) for 0 < x < 1e38, by Stirling's series at x + 8, with an error below 1e-12."""
    product = 1.0
    for k in range(8):
        product *= x + k
    z, series = x + 8.0, 0.0
    for coefficient in STIRLING_SERIES:
        series = series / (z * z) + coefficient
    return (z - 0.5) * fast_log(z) - z + LOG_ROOT_2PI + series / z - fast_log(product)


@hot_vector_part
def softplus(x: float) -> tuple[float, float]:
    """log(1 + eˣ), and its derivative 1 / (1 + e⁻ˣ), which is the logistic function."""
    small = fast_exp(-abs(x))
    return max(x, 0.0) + fast_log1p(small), (1.0 if x > 0.0 else small) / (1.0 + small)
