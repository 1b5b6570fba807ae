"""Give MATPOWER's tables the meaning that MATPOWER gives them."""

import functools
from pathlib import Path

import attrs
import numpy as np

from powerforms.basics.arrays import Array, labels
from powerforms.errors import InputError, some
from powerforms.formats.matpower.branches import Locate, describe_branches, read_branches
from powerforms.formats.matpower.case import Case
from powerforms.formats.matpower.dispatch import read_dispatch
from powerforms.formats.matpower.storage import hours_of, storage_setpoints, stores
from powerforms.formats.matpower.taps import read_regulators
from powerforms.formats.matpower.unused import unused_caveats, unused_notes
from powerforms.network.assemble import complete
from powerforms.network.data import Branches, Buses, BusListing, Network
from powerforms.network.given import Given, Id, by_id
from powerforms.network.regulation import OnDemand


@attrs.frozen(eq=False)
class MatpowerSource:
    """The MATPOWER case that a network was read from."""

    case: Case

    def widened(self, network: Network, closable: set[Id], _: set[str]) -> Network:
        """Return the network with the `closable` branches added, open as given."""
        place = {label: row for row, label in enumerate(network.buses.id)}
        position = np.array([place.get(label, -1) for label in self.case.column("bus", "BUS_I").astype(int).tolist()])
        more = read_branches(self.case, _locator(self.case, position), closable - network.given.open)
        given = attrs.evolve(network.given, open=frozenset(closable))
        return attrs.evolve(network, branches=Branches.joined([network.branches, more]), given=given)


def _locator(case: Case, position: Array) -> Locate:
    numbers = case.column("bus", "BUS_I")
    order = np.argsort(numbers)

    def locate(table: str, field: str) -> Array:
        wanted = case.column(table, field)
        row = order[np.searchsorted(numbers, wanted, sorter=order).clip(max=len(numbers) - 1)]
        case.require(table, numbers[row] == wanted, field, "there is no bus {value}")
        return position[row]

    return locate


def network_from_case(case: Case) -> Network:
    """Convert a MATPOWER case to a network."""
    buses, position = _buses(case)
    numbers, locate = case.column("bus", "BUS_I"), _locator(case, position)
    generators, costs, couplings, notes = read_dispatch(case, locate)
    if case.unread:
        notes.append(f"These fields are not read, so no result takes them into account: {some(case.unread, 40)}.")
    notes += unused_notes(case)
    if len(untyped := numbers[case.column("bus", "BUS_TYPE") == 0]):
        notes.append(f"These buses have type 0, and were taken as in service: {some(untyped.astype(int))}.")
    if (position < 0).any():
        notes.append(f"Left out {(position < 0).sum()} isolated buses (type 4), with all that is connected to them.")
    branches = read_branches(case, locate)
    draft = Network(
        name=Path(case.name).stem,
        base_mva=case.base_mva,
        buses=buses,
        generators=generators,
        branches=branches,
        costs=costs,
        couplings=couplings,
        listing=BusListing(labels(numbers.astype(int)), position, np.full(len(numbers), np.nan, complex)),
        notes=tuple(notes),
        given=describe_branches(case, locate, _given(case)),
        source=MatpowerSource(case),
    )
    return complete(draft)


def _given(case: Case) -> Given:
    """Read the case's setpoints, names and other data that do not shape the optimal power flow.

    For that reason, a value that makes no sense is left out instead of being refused.
    """
    buses, base = labels(case.column("bus", "BUS_I").astype(int)), case.base_mva
    vm, va = case.column("bus", "VM"), np.radians(case.column("bus", "VA"))
    units = labels(
        [
            *range(1, len(case["gen"]) + 1),
            *(f"dcline:{row + 1}:{end}" for end in ("from", "to") for row in range(len(case["dcline"]))),
        ]
    )
    p = np.r_[case.column("gen", "PG"), -case.column("dcline", "PF"), _received_by_dc_lines(case)]
    q, setpoint = (
        np.r_[case.column("gen", own), case.column("dcline", at_from_end), case.column("dcline", at_to_end)]
        for own, at_from_end, at_to_end in (("QG", "QF", "QT"), ("VG", "VF", "VT"))
    )
    startup = case.column("gencost", "STARTUP")[: len(case["gen"])]
    return Given(
        voltage=by_id(buses, vm * np.exp(1j * va), (vm > 0) & np.isfinite(vm)),
        references=frozenset(buses[case.column("bus", "BUS_TYPE") == 3]),
        dispatch=by_id(units, (p + 1j * q) / base, np.isfinite(p + q)) | storage_setpoints(case),
        caveats=unused_caveats(case),
        storage=stores(case),
        hours=hours_of(case),
        startup_cost=by_id(units[: len(startup)], startup, startup != 0),
        voltage_setpoint=by_id(units, setpoint, (setpoint > 0) & np.isfinite(setpoint)),
        regulators=OnDemand(functools.partial(read_regulators, case), travels=True),
        load_buses=frozenset(buses[_is_load_bus(case)]),
        unit_buses=dict(enumerate(case.column("gen", "GEN_BUS").astype(int).tolist(), 1)),
        names=case.names.get("branch", {}),
        bus_names={buses[row - 1]: name for row, name in case.names.get("bus", {}).items()},
        unit_names=case.names.get("gen", {}),
        parts={
            f"dcline:{row}": (f"dcline:{row}:from", f"dcline:{row}:to") for row in range(1, len(case["dcline"]) + 1)
        },
    )


def _received_by_dc_lines(case: Case) -> Array:
    """Return PF less the losses, in MW. MATPOWER's power flow takes that in place of the column PT."""
    sent, fixed, share = (case.column("dcline", name) for name in ("PF", "LOSS0", "LOSS1"))
    with np.errstate(invalid="ignore"):
        return sent - (fixed + share * sent)


def _is_load_bus(case: Case) -> Array:
    """Return a mask of the buses of type 1, without those that MATPOWER makes type 2 because a DC line ends there."""
    numbers, kind = case.column("bus", "BUS_I"), case.column("bus", "BUS_TYPE")
    ends = np.array([case.column("dcline", end) for end in ("F_BUS", "T_BUS")])
    in_service = (case.column("dcline", "BR_STATUS") > 0) & np.isin(ends, numbers[kind != 4]).all(axis=0)
    return (kind == 1) & ~np.isin(numbers, ends[:, in_service])


def _buses(case: Case) -> tuple[Buses, Array]:
    number, kind = case.column("bus", "BUS_I"), case.column("bus", "BUS_TYPE")
    whole = (number == np.round(number)) & (number >= 0) & (number < 2**53)
    case.require("bus", whole, "BUS_I", "{value} is not a bus number")
    first = np.isin(np.arange(len(number)), np.unique(number, return_index=True)[1])
    case.require("bus", first, "BUS_I", "bus {value} is repeated")
    case.require("bus", np.isin(kind, (0, 1, 2, 3, 4)), "BUS_TYPE", "{value} is not 1, 2, 3 or 4")
    live = kind != 4
    if not live.any():
        raise InputError(f"{case.name}: the case has no bus in service")
    case.require_numbers("bus", live, "PD QD GS BS", "VMAX VMIN")
    case.require_numbers("bus", kind == 3, "VA")
    case.require_order("bus", live, "VMIN", "VMAX")
    ceiling = case.column("bus", "VMAX")
    usable = ((ceiling > 0) & (ceiling < 1e6)) | (ceiling == np.inf)
    case.require("bus", usable | ~live, "VMAX", "{value} is not a voltage in per unit")

    def column(name: str) -> Array:
        return case.column("bus", name)[live]

    buses = Buses(
        id=labels(number[live].astype(int)),
        vm_min=column("VMIN"),
        vm_max=column("VMAX"),
        load=(column("PD") + 1j * column("QD")) / case.base_mva,
        shunt=(column("GS") + 1j * column("BS")) / case.base_mva,
        va_fixed=np.where(kind[live] == 3, np.radians(column("VA")), np.nan),
        va_start=np.zeros(live.sum()),
    )
    return buses, np.where(live, np.cumsum(live) - 1, -1)
