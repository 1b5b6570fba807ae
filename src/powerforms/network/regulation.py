"""The tap changers and the switched shunts of a source, and the grid at other positions of theirs."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError

Id = int | str
Network = Any  # its module imports this one
ADMITTANCES = ("y_ff", "y_ft", "y_tf", "y_tt")
_EDITED = "its ratio was changed to one that no position has"
_OUT_OF_SERVICE = "it is out of service"
MOST_STEPS = 200  # of one tap changer: each is read from the source, and is a cone in a relaxation


@attrs.frozen(eq=False)
class TapRange:
    """The ranges of the ratio and the shift of a continuous tap changer. A quantity whose range is None is fixed."""

    ratio: tuple[float, float] | None
    shift: tuple[float, float] | None


@attrs.frozen(eq=False)
class TapSteps:
    """A tap changer with the whole positions from `lowest` up, and its branch at each."""

    lowest: int
    position: int  # as read
    ratio: Array
    shift: Array
    admittances: Array  # [y_ff, y_ft, y_tf, y_tt] by position

    def present(self, branches: Any, row: int) -> int | None:
        """Return the index of the step that has the branch's present ratio and shift, or None if no step has.

        The branch may have been edited since it was read.
        """
        ratio = branches.tap[row] * np.exp(1j * branches.shift[row])
        fitting = np.flatnonzero(abs(self.ratio * np.exp(1j * self.shift) - ratio) < 1e-9)
        return int(fitting[abs(fitting + self.lowest - self.position).argmin()]) if len(fitting) else None

    def of_branch(self, branches: Any, row: int, present: int) -> tuple[Array, Array]:
        """Return the admittances and the shifts at each step, adapted to the branch as it is now.

        The branch may have lost a circuit, or its shift may differ by whole turns.
        """
        own = np.array([getattr(branches, name)[row] for name in ADMITTANCES])[:, None]
        table, shift = self.admittances * abs(own[1] / self.admittances[1, present]), np.unwrap(self.shift)
        return own + table - table[:, [present]], branches.shift[row] + shift - shift[present]


@attrs.frozen(eq=False)
class ShuntSteps:
    """A switched shunt, with its admittance at each whole step from `lowest` up."""

    bus: Id
    lowest: int
    step: int  # as read
    admittances: Array  # at each step from the lowest up


@attrs.frozen(eq=False)
class Regulators:
    """The tap changers and switched shunts of a source, and the reasons why others cannot move."""

    taps: Mapping[Id, TapRange | TapSteps] = attrs.Factory(dict)  # by the id of the branch
    shunts: Mapping[Id, ShuntSteps] = attrs.Factory(dict)
    no_tap: str = "it has no tap changer"  # why a branch is not among the `taps`, unless `reasons` has another
    no_shunt: str = "it is no shunt with steps, in service"
    reasons: Mapping[Id, str] = attrs.Factory(dict)  # of those that have steps which cannot be used
    notes: tuple[str, ...] = ()  # for a result with free taps
    # Like `reasons`, but only for shunts. A source needs it if a shunt can have the same id as a branch.
    shunt_reasons: Mapping[Id, str] = attrs.Factory(dict)


class OnDemand:
    """A lazy reader of a source's `Regulators`, which few runs need.

    Unless `travels` is set, the reader is not pickled, and a worker gets only what has been read by then.
    """

    def __init__(
        self, read: Callable[[], Regulators] | None = Regulators, found: Regulators | None = None, travels: bool = False
    ) -> None:
        self._read, self._found, self._travels = read, found, travels

    def __call__(self) -> Regulators:
        """Return the regulators, reading them on the first call."""
        if self._found is None:
            if self._read is None:
                raise InputError("a network that was pickled no longer knows its taps and shunts: load it again")
            self._found = self._read()
        return self._found

    def __reduce__(self) -> tuple:
        return OnDemand, (self._read if self._travels else None, self._found, self._travels)

    def __deepcopy__(self, _: Any) -> "OnDemand":
        return self


def tap_changers(network: Network, ids: str | Iterable[Id] | None) -> dict[int, TapRange | TapSteps]:
    """Return the selected tap changers, by the row of their branch.

    The id of a three-winding transformer selects those of its windings that have a tap changer.
    """
    if not ids:
        return {}
    known, branches = network.given.regulators(), network.branches
    usable = {row: known.taps[label] for row, label in enumerate(branches.id) if label in known.taps}
    edited = [row for row, tap in usable.items() if isinstance(tap, TapSteps) and tap.present(branches, row) is None]
    usable = {row: tap for row, tap in usable.items() if row not in edited}
    if ids == "all":
        return usable
    chosen, parts = set[int](), {str(label).strip(): legs for label, legs in network.given.parts.items()}
    for label in ids:
        rows = np.flatnonzero(network.branch_mask(parts.get(str(label).strip(), [label]))).tolist()
        if not (found := usable.keys() & rows):
            reasons = [known.reasons[name] for name in branches.id[rows] if name in known.reasons]
            if {*edited} & {*rows}:
                reasons.append(_EDITED)
            raise InputError(f"branch {label} has no tap to move: {[*reasons, known.no_tap][0]}")
        chosen |= found
    return {row: usable[row] for row in sorted(chosen)}


def switched_shunts(network: Network, ids: str | Iterable[Id] | None) -> dict[Id, tuple[int, ShuntSteps]]:
    """Return, for each selected shunt by its id, the position of its bus and the shunt at its present step."""
    if not ids:
        return {}
    known, listed = network.given.regulators(), dict(zip(network.listing.id, network.listing.position, strict=True))
    usable = {
        label: (int(listed[shunt.bus]), attrs.evolve(shunt, step=network.given.shunt_steps.get(label, shunt.step)))
        for label, shunt in known.shunts.items()
        if listed.get(shunt.bus, -1) >= 0
    }
    if ids == "all":
        return usable
    texts = {str(label).strip() for label in ids}
    for label in sorted(texts - {str(label).strip() for label in usable}):
        reasons = {str(name).strip(): reason for name, reason in shunts_left_out(network).items()}
        raise InputError(f"shunt {label} has no step to move: {reasons.get(label, known.no_shunt)}")
    return {label: shunt for label, shunt in usable.items() if str(label).strip() in texts}


def taps_left_out(network: Network) -> dict[Id, str]:
    """Return the reason for each tap changer that `taps="all"` does not move, by the id of its branch."""
    known, present = network.given.regulators(), {*network.branches.id}
    moving = {*network.branches.id[list(tap_changers(network, "all"))]}
    unused = {label: _EDITED if label in present else _OUT_OF_SERVICE for label in known.taps if label not in moving}
    branches = _branch_ids(network)
    return {label: reason for label, reason in known.reasons.items() if label in branches} | unused


def shunts_left_out(network: Network) -> dict[Id, str]:
    """Return the reason for each shunt that `shunts="all"` does not switch, by its id."""
    known, moving, branches = network.given.regulators(), switched_shunts(network, "all"), _branch_ids(network)
    stated = {label: reason for label, reason in known.reasons.items() if label not in branches}
    unused = {label: "its bus is out of service" for label in known.shunts if label not in moving}
    return {**stated, **known.shunt_reasons, **unused}


def _branch_ids(network: Network) -> set[Id]:
    """Return the ids of the source's branches and three-winding transformers, in service or not."""
    given = network.given
    windings = (part for parts in given.parts.values() for part in parts)
    return {*network.branches.id, *given.out_of_service, *given.terminals, *given.parts, *windings}


@attrs.frozen(eq=False, kw_only=True)
class Setting:
    """The state of some branches and shunts after their taps and steps have moved. Applying it is idempotent."""

    rows: Array
    ratio: Array
    shift: Array
    admittances: Array  # [y_ff, y_ft, y_tf, y_tt] by row
    taps: Mapping[Id, tuple[int | None, float, float]]  # of those that have moved: position, ratio, shift in degrees
    shunts: Mapping[Id, int]  # likewise
    shunt_at: Mapping[int, complex]  # by the position of a bus: all its shunts together

    # In a model: see `network.adjustable`. A move is either a branch's or a bus's, and has -1 for the other.
    moves: Array = attrs.Factory(lambda: np.zeros(0))
    branch_of: Array = attrs.Factory(lambda: np.arange(0))
    bus_of: Array = attrs.Factory(lambda: np.arange(0))
    # The derivatives of the four admittances with respect to each move. A shunt uses the first row.
    derivatives: Array = attrs.Factory(lambda: np.zeros((4, 0)))

    def on(self, network: Network) -> Network:
        """Return the network with this setting applied. An angle limit that is only assumed follows the shift."""
        old, shunt = network.branches, network.buses.shunt.astype(complex)
        columns = {name: getattr(old, name).copy() for name in ("tap", "shift", *ADMITTANCES)}
        for column, values in zip(columns.values(), (self.ratio, self.shift, *self.admittances), strict=True):
            column[self.rows] = values
        for name, follows in zip(("angle_min", "angle_max"), assumed_limits(old), strict=True):
            columns[name] = getattr(old, name) + follows * (columns["shift"] - old.shift)
        shunt[list(self.shunt_at)] = list(self.shunt_at.values())
        idle = {label: tuple(y) for label, y in zip(old.id, network.idle.T, strict=True) if label in network.given.idle}
        return attrs.evolve(
            network,
            branches=attrs.evolve(old, **columns, origin=None),
            buses=attrs.evolve(network.buses, shunt=shunt),
            given=attrs.evolve(
                network.given,
                idle={**network.given.idle, **idle},
                shunt_steps={**network.given.shunt_steps, **self.shunts},
            ),
        )


def assumed_limits(branches: Any) -> list[Array]:
    """Return masks of the lower and of the upper angle limits that are only assumed, at 90° from the shift."""
    limits = (branches.angle_min, -1), (branches.angle_max, 1)
    return [branches.angle_assumed & (abs(limit - branches.shift - side * np.pi / 2) < 1e-9) for limit, side in limits]


def behind_ratio(admittances: Array, change: Array) -> Array:
    """Return the admittances after the complex ratio at the from end is multiplied by `change`."""
    return admittances * np.array([abs(change) ** -2, 1 / change.conj(), 1 / change, np.ones_like(change)])


def with_positions(
    network: Network, taps: Mapping[Id, tuple[float | None, float, float]], shunts: Mapping[Id, float]
) -> Network:
    """Return the network with its taps and shunts at these positions.

    `taps` has each branch's position, ratio and shift in degrees. A position also sets its own impedances.
    """
    free = {label: tap for label, tap in taps.items() if tap[0] is None or np.isnan(tap[0])}
    if free:
        network = network.with_taps(*({label: tap[part] for label, tap in free.items()} for part in (1, 2)))
    stepped, branches = {str(label): tap[0] for label, tap in taps.items() if label not in free}, network.branches
    if not (stepped or shunts):
        return network
    changers = tap_changers(network, list(stepped))
    ratio, shift, admittances = np.zeros(len(changers)), np.zeros(len(changers)), np.zeros((4, len(changers)), complex)
    for column, (row, tap) in enumerate(changers.items()):
        if not isinstance(tap, TapSteps) or (present := tap.present(branches, row)) is None:
            raise InputError(f"the tap of branch {branches.id[row]} is continuous, and has no positions")
        at = _place(stepped[str(branches.id[row])], tap.lowest, len(tap.ratio), f"branch {branches.id[row]}")
        table, shifts = tap.of_branch(branches, row, present)
        ratio[column], shift[column], admittances[:, column] = tap.ratio[at], shifts[at], table[:, at]
    shunt_at, steps = dict[int, complex](), dict[Id, int]()
    for label, (bus, shunt) in switched_shunts(network, list(shunts)).items():
        at = _place(shunts[label], shunt.lowest, len(shunt.admittances), f"shunt {label}")
        steps[label], change = shunt.lowest + at, shunt.admittances[at] - shunt.admittances[shunt.step - shunt.lowest]
        shunt_at[bus] = shunt_at.get(bus, network.buses.shunt[bus]) + change
    rows = np.array([*changers], int)
    moved = Setting(
        rows=rows, ratio=ratio, shift=shift, admittances=admittances, taps={}, shunts=steps, shunt_at=shunt_at
    )
    return moved.on(network)


def _place(position: Any, lowest: int, count: int, owner: str) -> int:
    if position not in range(lowest, lowest + count):
        raise InputError(f"{owner} has the positions {lowest} to {lowest + count - 1}, and not {position}")
    return int(position) - lowest
