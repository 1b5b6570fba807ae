"""The taps and shunts that a plan may move, as one vector of moves, each in steps from where it stands."""

import functools
from typing import Any

import attrs
import numpy as np

from powerforms.basics import validators
from powerforms.basics.arrays import Array
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.network.regulation import (
    ADMITTANCES,
    Setting,
    TapRange,
    TapSteps,
    assumed_limits,
    behind_ratio,
    switched_shunts,
    tap_changers,
)

RATIO_STEP, SHIFT_STEP = 0.00625, np.radians(1)  # what counts as a step of a continuous tap
DEGREE = 4  # of the curve that stands for a table between its steps


@attrs.frozen
class TapChoice:
    """The taps and shunts that a problem lets move, and the cost of a step."""

    taps: Any = attrs.field(default=None, converter=validators.ids_or_all)
    shunts: Any = attrs.field(default=None, converter=validators.ids_or_all)
    tap_cost: float = attrs.field(default=0.0, validator=validators.not_negative)


@attrs.frozen(eq=False)
class Table:
    """The admittances of a tap changer or a shunt at each step. A shunt uses only the first of the four."""

    id: Id
    position: int
    moves: Array
    change: Array  # of the admittances, by move
    ratio: Array | None = None
    shift: Array | None = None

    @functools.cached_property
    def reach(self) -> float:
        """The largest move in either direction, in steps."""
        return float(abs(self.moves).max())

    @functools.cached_property
    def curve(self) -> Array:
        """Least-squares coefficients of (move / reach)¹ to (move / reach)^DEGREE, for each admittance."""
        degree = min(DEGREE, len(self.moves) - 1)
        powers = (self.moves[:, None] / self.reach) ** np.arange(1, degree + 1)
        return np.pad(np.linalg.lstsq(powers, self.change.T)[0].T, ((0, 0), (0, DEGREE - degree)))

    def on_curve(self, move: float) -> Array:
        """Return the change in the admittances for a move, on the fitted curve."""
        return self.curve @ (move / self.reach) ** np.arange(1, DEGREE + 1)

    def derivative(self, move: float) -> Array:
        """Return the derivative of the fitted admittances with respect to the move."""
        return self.curve @ (np.arange(1, DEGREE + 1) * (move / self.reach) ** np.arange(DEGREE)) / self.reach

    def at(self, move: float) -> Array:
        """Return the change in the admittances: the source's own at a whole move, and the fitted one otherwise."""
        return self.change[:, int(move - self.moves[0])] if move == round(move) else self.on_curve(move)


@attrs.frozen(eq=False)
class Adjustable:
    """The taps and shunts of a network that may move.

    The vector of moves lists the continuous ratios, then the continuous shifts, and then the `tables`.
    """

    network: Network
    rows: Array  # of the branches: those with a continuous tap first
    buses: Array  # of the shunts
    tables: list[Table]  # of the branches with steps, and then of the shunts
    lower: Array
    upper: Array

    @classmethod
    def of(cls, network: Network, taps: Any, shunts: Any) -> "Adjustable":
        """Collect the taps and shunts that the options `taps` and `shunts` select in a network."""
        branches, changers = network.branches, tap_changers(network, taps)
        ranges = {row: tap for row, tap in changers.items() if isinstance(tap, TapRange)}
        limits = [_moves(tap.ratio, branches.tap[row], RATIO_STEP) for row, tap in ranges.items()]
        limits += [_moves(tap.shift, branches.shift[row], SHIFT_STEP, 2 * np.pi) for row, tap in ranges.items()]
        tables, rows, buses = [], [*ranges], []
        for row, tap in changers.items():
            if isinstance(tap, TapSteps) and (at := tap.present(branches, row)) is not None:
                (table, shift), moves = tap.of_branch(branches, row, at), np.arange(len(tap.ratio)) - at
                tables.append(Table(branches.id[row], tap.lowest + at, moves, table - table[:, [at]], tap.ratio, shift))
                rows.append(row)
        for label, (bus, shunt) in switched_shunts(network, shunts).items():
            at = shunt.step - shunt.lowest
            change = np.outer([1, 0, 0, 0], shunt.admittances - shunt.admittances[at]).astype(complex)
            tables.append(Table(label, shunt.step, np.arange(len(shunt.admittances)) - at, change))
            buses.append(bus)
        lower, upper = np.reshape([*limits, *(table.moves[[0, -1]] for table in tables)], (-1, 2)).T.astype(float)
        return cls(network, np.array(rows, int), np.array(buses, int), tables, lower, upper)

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def continuous(self) -> int:
        """The number of branches that have a continuous tap."""
        return (len(self) - len(self.tables)) // 2

    @property
    def shunt_ids(self) -> list[Id]:
        """The ids of the shunts that may be switched."""
        return [table.id for table in self.tables if table.ratio is None]

    @property
    def whole(self) -> Array:
        """Whether each move must be a whole number of steps."""
        return np.arange(len(self)) >= 2 * self.continuous

    @property
    def admittances(self) -> Array:
        """The four admittances of each adjustable branch, as given."""
        return np.array([getattr(self.network.branches, name)[self.rows] for name in ADMITTANCES], complex)

    @property
    def owner(self) -> Array:
        """The position of each move's element, counting the branches and then the shunts."""
        return np.r_[np.arange(self.continuous), np.arange(len(self.rows) + len(self.buses))]

    @property
    def names(self) -> list[tuple[int, Id]]:
        """A key for each move, which is the same in every state of the grid."""
        ids = self.network.branches.id[self.rows[: self.continuous]]
        tables = [(2 + (table.ratio is None), table.id) for table in self.tables]
        return [*((part, label) for part in (0, 1) for label in ids), *tables]

    def setting(self, moves: Array) -> Setting:
        """Return the ratios, shifts and admittances after these moves, with their derivatives."""
        branches, count, moves = self.network.branches, self.continuous, np.clip(moves, self.lower, self.upper)
        ratio, shift, admittances = branches.tap[self.rows] + 0.0, branches.shift[self.rows] + 0.0, self.admittances
        rise, turn = RATIO_STEP * moves[:count], SHIFT_STEP * moves[count : 2 * count]
        admittances[:, :count] = y = behind_ratio(
            admittances[:, :count], (1 + rise / ratio[:count]) * np.exp(1j * turn)
        )
        ratio[:count], shift[:count] = ratio[:count] + rise, shift[:count] + turn
        derivatives = [y * np.c_[[-2, -1, -1, 0]] * RATIO_STEP / ratio[:count], y * np.c_[[0, 1j, -1j, 0]] * SHIFT_STEP]
        positions: dict[int, int | None] = dict.fromkeys(np.flatnonzero((rise != 0) | (turn != 0)).tolist())
        shunts, shunt_at = dict[Id, int](), {int(bus): self.network.buses.shunt[bus] for bus in self.buses}
        for at, (table, move) in enumerate(zip(self.tables, moves[2 * count :].tolist(), strict=True), count):
            derivatives.append(table.derivative(move)[:, None])
            if table.ratio is None or table.shift is None:
                shunt_at[self.buses[at - len(self.rows)]] += table.at(move)[0]
                shunts |= {table.id: table.position + round(move)} if round(move) else {}
                continue
            admittances[:, at] += table.at(move)
            ratio[at], shift[at] = (np.interp(move, table.moves, values) for values in (table.ratio, table.shift))
            positions |= {at: table.position + round(move)} if round(move) else {}
        return Setting(
            rows=self.rows,
            ratio=ratio,
            shift=shift,
            admittances=admittances,
            taps={
                branches.id[self.rows[at]]: (position, float(ratio[at]), float(np.degrees(shift[at])))
                for at, position in sorted(positions.items())
            },
            shunts=shunts,
            shunt_at=shunt_at,
            moves=moves,
            branch_of=np.r_[self.rows, -np.ones_like(self.buses)][self.owner],
            bus_of=np.r_[-np.ones_like(self.rows), self.buses][self.owner],
            derivatives=np.hstack(derivatives),
        )

    def within(self, network: Network) -> TapChoice:
        """Return the choice of those of these taps and shunts that remain in a part of the grid."""
        kept = dict(zip(network.listing.id, network.listing.position >= 0, strict=True))
        known, present = network.given.regulators().shunts, {*network.branches.id}
        shunts = [table.id for table in self.tables if table.ratio is None and kept[known[table.id].bus]]
        return TapChoice([label for label in self.network.branches.id[self.rows] if label in present], shunts)

    def moves_to(self, other: Network) -> Array:
        """Return the moves that lead to the tap positions and shunt steps of `other`, a copy of the same grid."""
        count, old, new = self.continuous, self.network.branches.rows(self.rows), other.branches.rows(self.rows)
        moves = [*((new.tap - old.tap) / RATIO_STEP)[:count], *((new.shift - old.shift) / SHIFT_STEP)[:count]]
        for at, table in enumerate(self.tables, count):
            if table.ratio is None:
                moves.append(other.given.shunt_steps.get(table.id, table.position) - table.position)
            else:
                misfit = abs(table.change[1] - new.y_ft[at] + old.y_ft[at]) + 1e-12 * abs(table.moves)
                moves.append(table.moves[misfit.argmin()])
        return np.clip(moves, self.lower, self.upper)

    def unlimited(self, network: Network) -> Network:
        """Return the network with the adjustable branches unrated, and their assumed angle limits widened.

        Those limits hold for the true flows and shifts, and not for the ones at the given taps.
        """
        branches, count, turns = network.branches, self.continuous, np.zeros((2, len(network.branches)))
        turns[:, self.rows[:count]] = SHIFT_STEP * np.array([self.lower, self.upper])[:, count : 2 * count]
        for row, table in zip(self.rows[count:], self.tables, strict=False):
            turns[:, row] = np.sort(np.asarray(table.shift))[[0, -1]] - branches.shift[row]
        (low, high), moved = turns * assumed_limits(branches), np.isin(np.arange(len(branches)), self.rows)
        wider = attrs.evolve(
            branches,
            rating_from=np.where(moved, np.inf, branches.rating_from),
            rating_to=np.where(moved, np.inf, branches.rating_to),
            angle_min=branches.angle_min + low,
            angle_max=branches.angle_max + high,
        )
        return attrs.evolve(network, branches=wider)


def _moves(limits: tuple[float, float] | None, present: float, step: float, turn: float = 0.0) -> Array:
    """Return the least and the greatest move in steps, with the range widened to include the present value."""
    if limits is None:
        return np.zeros(2)
    moves = np.array(limits) - present
    moves -= turn * np.round(moves.mean() / turn) if turn else 0
    return np.array([min(moves[0], 0), max(moves[1], 0)]) / step
