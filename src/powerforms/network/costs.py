"""Dispatch costs: polynomials and convex piecewise-linear curves, on active and reactive injections."""

import attrs
import numpy as np

from powerforms.arrays import Array, reduce_by
from powerforms.errors import InputError


@attrs.frozen(eq=False, kw_only=True)
class Costs:
    """Cost per hour of the per-unit vector `x = [pg, qg]`.

    It is `constant + Σ_i Σ_k polynomial[i, k] x_i^k`, plus, for each entry of `x` that has pieces,
    the largest of its lines `slope x_i + intercept`.
    """

    polynomial: Array
    piece_entry: Array
    piece_slope: Array
    piece_intercept: Array
    origin: Array  # where each entry's cost stands in the source, for messages
    constant: Array

    def __call__(self, x: Array) -> float:
        smooth = (self.polynomial * x[:, None] ** np.arange(self.polynomial.shape[1])).sum()
        lines = self.piece_slope * x[self.piece_entry] + self.piece_intercept
        largest = reduce_by(np.maximum, self.piece_entry, lines, len(x), -np.inf)
        return float(self.constant + smooth + largest[np.unique(self.piece_entry)].sum())


class CostTable:
    """Collects costs in the source's units (MW, Mvar) and turns them into `Costs`."""

    def __init__(self, generators: int, base_mva: float) -> None:
        self._base = base_mva
        self._polynomial = np.zeros((2 * generators, 3))
        self._pieces: list[tuple[int, float, float]] = []
        self._curved: set[int] = set()
        self._origin = np.full(2 * generators, "", object)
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
        if len(power) < 2 or not (np.diff(power) > 0).all():
            raise InputError(f"{origin}: a piecewise-linear cost needs two or more points in rising order of power")
        if entry in self._curved:
            raise InputError(f"{origin}: the element already has a piecewise-linear cost")
        self._curved.add(entry)
        slope = np.diff(cost) / np.diff(power)
        intercept = cost[:-1] - slope * power[:-1]
        # Breakpoints rounded in print may dent a straight curve; a real dent would be priced wrongly.
        if ((slope[:, None] * power + intercept[:, None]).max(axis=0) - cost).max() > 1e-7 * (1 + abs(cost).max()):
            raise InputError(f"{origin}: the piecewise-linear cost is not convex (its slopes must not fall)")
        self._pieces += [(entry, sign * self._base * a, b) for a, b in zip(slope, intercept, strict=True)]

    def costs(self) -> Costs:
        entry, slope, intercept = np.array(self._pieces).reshape(-1, 3).T
        return Costs(
            polynomial=self._polynomial,
            piece_entry=entry.astype(int),
            piece_slope=slope,
            piece_intercept=intercept,
            origin=self._origin,
            constant=np.array(self.constant),
        )


def total_injection(generators: int, base_mva: float, offset_mw: float = 0) -> Costs:
    """One per MW injected, plus `offset_mw`."""
    table = CostTable(generators, base_mva)
    table.add_polynomials(np.arange(generators), np.tile([0.0, 1.0], (generators, 1)), [""] * generators)
    table.constant = offset_mw
    return table.costs()
