"""Filter coefficients, in closed form: importing scipy.signal would take much of the start-up time."""

import math

import numpy as np
from numpy.typing import NDArray

from . import _checks as check

SECTION = np.dtype([(name, np.float64) for name in ("b0", "b1", "b2", "a1", "a2", "rest1", "rest2")])
"""A transposed direct-form biquad. A constant input of 1 to the cascade leaves its state at `rest1, rest2`."""

NOTCH_Q = 15.0
HIGHEST_CORNER = 0.45
"""As a share of the sample rate."""

Quadratic = tuple[float, float, float]


def design(
    rate_hz: float, highpass_hz: float, lowpass_hz: float, order: int, notch_hz: float, gain: float
) -> NDArray[np.void]:
    """Butterworth high-pass and low-pass of `order` each, and a notch. A frequency of 0 leaves that part out."""
    check.integer("filter_order", order, 1, 2)
    corners = {"highpass_hz": highpass_hz, "lowpass_hz": lowpass_hz, "notch_hz": notch_hz}
    for name, corner_hz in corners.items():
        check.number(f"{name} at a sample rate of {rate_hz:g} Hz", corner_hz, 0, HIGHEST_CORNER * rate_hz)
    if 0 < lowpass_hz <= highpass_hz:
        raise ValueError(f"highpass_hz ({highpass_hz:g}) must be below lowpass_hz ({lowpass_hz:g})")
    high, low, notch = (math.tan(math.pi * corner_hz / rate_hz) for corner_hz in corners.values())

    analog: list[tuple[Quadratic, Quadratic]] = []
    if order == 1 and high and low:
        analog.append(((0, low, 0), (1, high + low, high * low)))
    elif order == 1 and (high or low):
        analog.append(((0, 1, 0) if high else (0, 0, low), (0, 1, high + low)))
    else:
        if high:
            analog.append(((1, 0, 0), (1, math.sqrt(2) * high, high**2)))
        if low:
            analog.append(((0, 0, low**2), (1, math.sqrt(2) * low, low**2)))
    if notch:
        analog.append(((1, 0, notch**2), (1, notch / NOTCH_Q, notch**2)))

    digital = [_bilinear(*ratio) for ratio in analog] or [((1.0, 0.0, 0.0), (1.0, 0.0, 0.0))]
    sections = []
    level = 1.0
    for numerator, (a0, a1, a2) in digital:
        b0, b1, b2 = (gain * b / a0 for b in numerator)
        a1, a2 = a1 / a0, a2 / a0
        out = level * gain * sum(numerator) / a0 / (1 + a1 + a2)
        sections.append((b0, b1, b2, a1, a2, out - b0 * level, b2 * level - a2 * out))
        level, gain = out, 1.0
    return np.array(sections, SECTION)


def _bilinear(numerator: Quadratic, denominator: Quadratic) -> tuple[Quadratic, Quadratic]:
    """Substitute s = (z - 1) / (z + 1) in a ratio of polynomials, highest power first."""

    def substitute(s2: float, s1: float, s0: float) -> Quadratic:
        if denominator[0] == 0:
            return s0 + s1, s0 - s1, 0.0
        return s2 + s1 + s0, 2 * (s0 - s2), s2 - s1 + s0

    return substitute(*numerator), substitute(*denominator)
