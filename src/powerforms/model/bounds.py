"""Limits narrowed by bound tightening, with the problem and the cutoff that they hold for."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array, labels
from powerforms.model.declarations import Grid, Narrowing
from powerforms.network.data import Branches, Buses, Network

PER_BUS = "vm_min", "vm_max"
PER_BRANCH = "angle_min", "angle_max", "open_min", "open_max", "ratio_min", "ratio_max", "closed", "opened"


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Bounds:
    """Limits that `tighten` has proven. Pass them to the same problem as `bounds=`, with any formulation.

    Every AC-feasible point of the problem that costs no more than the cutoff lies within them. The properties `bus` and
    `branch` show them as tables.

    Attributes
    ----------
    problem : str
        The class and the options of the problem that they hold for.
    network : Network
        The grid with its limits as posed. Several states stand side by side in it.
    parts : tuple
        For each state, the fingerprint of its network and its numbers of buses and branches.
    cutoff : float
        The greatest cost that they hold for.
    vm_min, vm_max : array
        The range of each voltage magnitude, in per unit.
    angle_min, angle_max : array
        The range of each angle difference while its branch is closed, in radians.
    open_min, open_max : array
        The range of the same angle while the branch is open. Only `certify` narrows it.
    ratio_min, ratio_max : array
        The range of vm_from / vm_to at the first of parallel circuits, while any is closed. Only `certify` narrows it.
    closed, opened : array of bool
        The branches that are closed, or open, at every such point.
    broken_cycles : tuple
        Groups of branches, by position, that are never all closed.
    integers : dict
        The ranges of the problem's integer variables, by name.
    empty : bool
        Whether there is no such point at all.

    Examples
    --------
    >>> import powerforms as pf
    >>> net = pf.load("pglib_opf_case5_pjm")
    >>> bounds = pf.tighten(pf.OPF(net, pf.QCExtremePoint()), cutoff=17600, rounds=1, workers=1)
    >>> bounds.angle_reduction > 0
    True
    >>> pf.OPF(net, pf.QCExtremePoint(), bounds=bounds).solve().status
    'optimal'
    """

    problem: str
    network: Network
    parts: tuple[tuple[str, int, int], ...]
    cutoff: float
    vm_min: Array
    vm_max: Array
    angle_min: Array
    angle_max: Array
    open_min: Array = attrs.Factory(lambda self: np.full(len(self.angle_min), -np.inf), takes_self=True)
    open_max: Array = attrs.Factory(lambda self: np.full(len(self.angle_min), np.inf), takes_self=True)
    ratio_min: Array = attrs.Factory(lambda self: np.zeros(len(self.angle_min)), takes_self=True)
    ratio_max: Array = attrs.Factory(lambda self: np.full(len(self.angle_min), np.inf), takes_self=True)
    closed: Array
    opened: Array
    broken_cycles: tuple[tuple[int, ...], ...] = ()
    integers: Mapping[str, tuple[Array, Array]] = attrs.Factory(dict)
    empty: bool = False

    @property
    def bus(self) -> pd.DataFrame:
        """The range of each voltage magnitude, by bus id."""
        index = pd.Index(self.network.buses.id.tolist(), name="id")
        return pd.DataFrame({"vm_min_pu": self.vm_min, "vm_max_pu": self.vm_max}, index)

    @property
    def branch(self) -> pd.DataFrame:
        """The range of each angle difference in degrees, and the proven status, by branch id."""
        columns = {
            "angle_min_degree": np.degrees(self.angle_min),
            "angle_max_degree": np.degrees(self.angle_max),
            "status": np.where(self.closed, "closed", np.where(self.opened, "open", "free")),
        }
        return pd.DataFrame(columns, pd.Index(self.network.branches.id.tolist(), name="id"))

    @property
    def voltage_reduction(self) -> float:
        """The share of the total width of the voltage ranges that tightening has removed."""
        buses = self.network.buses
        return _reduction(self.vm_max - self.vm_min, buses.vm_max - buses.vm_min)

    @property
    def angle_reduction(self) -> float:
        """The share of the total width of the angle ranges that tightening has removed."""
        branches = self.network.branches
        return _reduction(self.angle_max - self.angle_min, branches.angle_max - branches.angle_min)

    @property
    def free_lines(self) -> int:
        """The number of branches that may still be either open or closed."""
        return int((~self.closed & ~self.opened).sum())

    def __repr__(self) -> str:
        found = (
            f"voltage ranges {self.voltage_reduction:.1%} and angle ranges {self.angle_reduction:.1%} narrower, "
            f"{self.free_lines} of {len(self.closed)} lines free"
        )
        subject = f"{self.problem.partition('(')[0]} on {self.network.name}, cutoff {self.cutoff:.8g}"
        return f"<Bounds for {subject}: {'no point is that cheap' if self.empty else found}>"

    def narrowings(self) -> tuple[Narrowing, ...]:
        """Return the limits of each state."""
        found = []
        bus = branch = 0  # the state's first rows
        for fingerprint, buses, branches in self.parts:
            limits = {name: getattr(self, name)[bus : bus + buses] for name in PER_BUS}
            limits |= {name: getattr(self, name)[branch : branch + branches] for name in PER_BRANCH}
            found.append(Narrowing(fingerprint=fingerprint, **limits))
            bus, branch = bus + buses, branch + branches
        return tuple(found)


def side_by_side(grids: Sequence[Grid]) -> Network:
    """Return the buses and branches of all states as one network, each id prefixed with the name of its state."""
    buses, branches = [], []
    first = 0  # the position of the state's first bus
    for grid in grids:
        own = grid.posed.buses, grid.posed.branches
        ids = [labels(f"{grid.name}/{label}" for label in table.id) if grid.name else table.id for table in own]
        buses.append(attrs.evolve(own[0], id=ids[0]))
        branches.append(attrs.evolve(own[1], id=ids[1], from_bus=own[1].from_bus + first, to_bus=own[1].to_bus + first))
        first += len(own[0])
    return attrs.evolve(grids[0].posed, buses=Buses.joined(buses), branches=Branches.joined(branches))


def _reduction(now: Array, before: Array) -> float:
    return float(1 - now.sum() / before.sum()) if before.sum() else 0.0
