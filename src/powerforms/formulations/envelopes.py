"""Lines and parabolas that enclose the sine and the cosine on any interval.

A cosine is a sine with `phase` π/2. Each line takes a slope from the literature, and then the exact intercept that
makes it valid, so that no range of angles is a special case.
"""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.formulations.on_off import Range

COSINE = np.pi / 2


def intercepts(angles: Range, slope: Array | float, phase: float = 0) -> Range:
    """Return the least and the greatest value of sin(θ + phase) - slope · θ on the interval."""
    low, high = angles
    candidates = [low, high]
    for stationary in (sign * np.arccos(np.clip(slope, -1, 1)) - phase for sign in (1, -1)):
        first = stationary + 2 * np.pi * np.ceil((low - stationary) / (2 * np.pi))
        last = stationary + 2 * np.pi * np.floor((high - stationary) / (2 * np.pi))
        candidates += [np.clip(first, low, high), np.clip(last, low, high)]
    values = [np.sin(angle + phase) - slope * angle for angle in candidates]
    return np.min(values, axis=0), np.max(values, axis=0)


def value_range(angles: Range, phase: float = 0) -> Range:
    """Return the least and the greatest value of sin(θ + phase) on the interval."""
    return intercepts(angles, 0.0, phase)


def secant_slope(angles: Range, phase: float = 0) -> Array:
    """Return the slope of the secant of sin(θ + phase) over the interval."""
    low, high = angles
    return np.cos((low + high) / 2 + phase) * np.sinc((high - low) / (2 * np.pi))


def bulge(angles: Range, phase: float = 0) -> Array:
    """Return a k ≥ 0 such that sin(θ + phase) ≤ secant(θ) + k (θ - low)(high - θ) on the interval.

    Half the greatest value of the function always serves, since the function is minus its second derivative. Where
    it is concave and monotone, the parabola may instead touch it at its higher end: Bestuzheva et al., Theorem 6,
    as ε → 0.
    """
    low, high = angles
    least, greatest = value_range(angles, phase)
    slopes = np.cos(low + phase), np.cos(high + phase)
    monotone = (least > -1e-12) & (slopes[0] * slopes[1] >= 0) & (high - low > 1e-3) & (high - low <= np.pi / 2 + 1e-9)
    secant = secant_slope(angles, phase)
    touching = np.maximum(secant - slopes[1], slopes[0] - secant) / np.maximum(high - low, 1e-3)
    return np.where(monotone, touching, np.maximum(greatest, 0) / 2)


def product_range(first: Range, second: Range) -> Range:
    """Return the least and the greatest product of two values in these ranges."""
    corners = [a * b for a in first for b in second]
    return np.min(corners, axis=0), np.max(corners, axis=0)
