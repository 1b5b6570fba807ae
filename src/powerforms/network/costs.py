"""Dispatch costs: polynomials and convex piecewise-linear curves, on active and reactive injections."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array, reduce_by
from powerforms.basics.notes import Note
from powerforms.errors import InputError

NO_COSTS = Note("The grid has no costs: total generation in MW is minimised.", "default_costs")


@attrs.frozen(eq=False, kw_only=True)
class Costs:
    """Cost per hour of the per-unit vector `x = [pg, qg]`.

    It is `constant + Σ_i Σ_k polynomial[i, k] x_i^k`, plus, for each entry of `x` that has pieces,
    the largest of its lines `slope x_i + intercept`. A curve that is not convex has one line, of NaN.
    """

    polynomial: Array
    piece_entry: Array
    piece_slope: Array
    piece_intercept: Array
    origin: Array  # where each entry's cost stands in the source, for messages
    constant: Array

    def check_curves(self) -> None:
        """Raise an error if a piecewise-linear cost is not convex.

        This is checked only when the costs are used, so a study that needs no costs accepts any curve.
        """
        for origin in self.origin[self.piece_entry[np.isnan(self.piece_slope)]]:
            raise InputError(f"{origin}: the piecewise-linear cost is not convex (its slopes must not fall)")

    def __call__(self, x: Array) -> float:
        """Return the cost per hour of the injections x."""
        self.check_curves()
        smooth = (self.polynomial * x[:, None] ** np.arange(self.polynomial.shape[1])).sum()
        lines = self.piece_slope * x[self.piece_entry] + self.piece_intercept
        largest = reduce_by(np.maximum, self.piece_entry, lines, len(x), -np.inf)
        return float(self.constant + smooth + largest[np.unique(self.piece_entry)].sum())


class CostTable:
    """A collector of costs in the source's units (MW, Mvar), which converts them to `Costs`."""

    def __init__(self, generators: int, base_mva: float) -> None:
        self._base = base_mva
        self._polynomial = np.zeros((2 * generators, 3))
        self._pieces: list[tuple[int, float, float]] = []
        self._curved: set[int] = set()
        self._origin = np.full(2 * generators, "", object)
        self._straightened: list[str] = []
        self.constant = 0.0

    def add_polynomials(self, entries: Array, rising: Array, origins: list[str], sign: float = 1) -> None:
        """Add one row of coefficients, lowest power first, for each entry. The source's quantity is `sign x`."""
        width = int(np.flatnonzero(rising.any(axis=0)).max(initial=0)) + 1
        if width > self._polynomial.shape[1]:
            self._polynomial = np.pad(self._polynomial, ((0, 0), (0, width - self._polynomial.shape[1])))
        self._polynomial[entries, :width] += rising[:, :width] * (sign * self._base) ** np.arange(width)
        self._origin[entries] = origins

    def add_curve(self, entry: int, power: Array, cost: Array, origin: str, sign: float = 1) -> None:
        """Add the curve through the given points. Its end segments go on beyond them."""
        if entry in self._curved:
            raise InputError(f"{origin}: the element already has a piecewise-linear cost")
        self._curved.add(entry)
        repeated = np.r_[False, (np.diff(power) == 0) & (np.diff(cost) == 0)][: len(power)]
        power, cost = power[~repeated], cost[~repeated]
        if not len(power) or not (np.diff(power) > 0).all():
            raise InputError(f"{origin}: a piecewise-linear cost needs points in rising order of power")
        if len(power) == 1:
            power, cost = power + np.arange(2), np.repeat(cost, 2)
        slope, intercept = _lines(power, cost)
        if ((slope[:, None] * power + intercept[:, None]).max(axis=0) - cost).max() > 1e-7 * (1 + abs(cost).max()):
            # Points rounded in print may dent a convex curve; a real dent would be priced wrongly.
            corners = _lower_hull(power, cost)
            dent = (cost - np.interp(power, power[corners], cost[corners])).max()
            rounding = _last_digit(cost) + abs(slope).max() * (_last_digit(power) % 1)
            if dent > min(1.001 * rounding, 1e-3 * np.ptp(cost)):
                self._pieces.append((entry, np.nan, np.nan))
                self._origin[entry] = origin
                return
            slope, intercept = _lines(power[corners], cost[corners])
            self._straightened.append(origin)
        self._pieces += [(entry, sign * self._base * a, b) for a, b in zip(slope, intercept, strict=True)]

    def notes(self) -> list[str]:
        """Return a note on the curves that rounding had made nonconvex and that were straightened, if any were."""
        count = len(self._straightened)
        return [
            f"Straightened {count} cost curves that rounding has dented, first that of {first}."
            for first in self._straightened[:1]
        ]

    def costs(self) -> Costs:
        """Return the collected costs in per unit."""
        entry, slope, intercept = np.array(self._pieces).reshape(-1, 3).T
        return Costs(
            polynomial=self._polynomial,
            piece_entry=entry.astype(int),
            piece_slope=slope,
            piece_intercept=intercept,
            origin=self._origin,
            constant=np.array(self.constant),
        )


def _lines(power: Array, cost: Array) -> tuple[Array, Array]:
    slope = np.diff(cost) / np.diff(power)
    return slope, cost[:-1] - slope * power[:-1]


def _lower_hull(power: Array, cost: Array) -> Array:
    """Return the positions of the corners of the lower convex hull of the points."""
    corners = np.arange(len(power))
    while (falls := np.diff(_lines(power[corners], cost[corners])[0]) < 0).any():
        corners = corners[~np.r_[False, falls, False]]
    return corners


def _last_digit(values: Array) -> float:
    """Return the unit of the last decimal place that any of the values uses, which is at most 1."""
    return next((10.0**-digits for digits in range(7) if abs(values - values.round(digits)).max() < 1e-9), 0.0)


def total_injection(generators: int, base_mva: float, offset_mw: float = 0) -> Costs:
    """Return costs of 1 for each MW injected, plus the constant `offset_mw`."""
    table = CostTable(generators, base_mva)
    table.add_polynomials(np.arange(generators), np.tile([0.0, 1.0], (generators, 1)), [""] * generators)
    table.constant = offset_mw
    return table.costs()
