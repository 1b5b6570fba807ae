"""Carry a plan out in a pypowsybl network: switch states, setpoints and the solved state."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from powerforms.errors import InputError, some
from powerforms.formats.changes import Changes, refuse_edit
from powerforms.formats.powsybl import files
from powerforms.formats.powsybl.injections import add_injections
from powerforms.formats.powsybl.load_flow import bus_state, terminal_buses
from powerforms.formats.powsybl.setpoints import INJECTIONS, added_loads, terminal_voltages, unit_targets
from powerforms.formats.powsybl.tables import Tables
from powerforms.formats.powsybl.taps import set_positions
from powerforms.formats.powsybl.voltage_control import write_targets
from powerforms.network.actions import Close, Open


class PlanWriter:
    """A writer of a plan into a pypowsybl network. `tables` are those of the network before the plan."""

    def __init__(self, tables: Tables, changes: Changes) -> None:
        if len(changes.solution.devices):
            raise InputError("placed devices cannot be written into a pypowsybl network")
        refuse_edit(changes.network, "other shunts", changes.other_shunts)
        refuse_edit(changes.network, "other taps or impedances", changes.other_admittances)
        self.tables, self.changes = tables, changes
        self.targets, self.loads = unit_targets(tables, changes), added_loads(tables, changes)
        self.terminals = terminal_voltages(tables, changes)

    def carry_out(self, net: Any) -> pd.DataFrame:
        """Carry out the plan in `net`, and return the `bus` and planned `voltage` of each terminal in service.

        A refusal leaves `net` partly changed.
        """
        with self._writing(net):
            before = terminal_buses(net)
            for action in self.changes.actions:
                _ACTIONS[type(action)](net, self.tables, action)
            for label in self.changes.lost_units:
                net.disconnect(label)
            set_positions(net, self.changes.solution.taps, self.changes.solution.shunts)
            planned = self._in_service(net, before)
            for kind, rows in self.loads.rename_axis("id").groupby("kind"):
                added = rows.added.to_numpy(complex)
                getattr(net, f"update_{kind}")(pd.DataFrame({"p0": rows.p0 + added.real, "q0": rows.q0 + added.imag}))
            for kind, rows in self.targets.rename_axis("id").groupby("kind"):
                write_targets(net, kind, rows)
            add_injections(net, self.tables, self.changes, planned)
        self.set_state(net, planned)
        return planned

    def set_state(self, net: Any, planned: pd.DataFrame) -> None:
        """Write the plan's voltages and flows into the network.

        Exporters write a unit's flow, where it has one, in place of its target.
        """
        with self._writing(net):
            voltage = planned.drop_duplicates("bus").set_index("bus").voltage
            levels = net.get_buses(attributes=["voltage_level_id"]).voltage_level_id[voltage.index]
            kv = voltage.to_numpy(complex) * levels.map(self.tables["voltage_levels"].nominal_v).to_numpy(float)
            net.update_buses(id=list(voltage.index), v_mag=abs(kv), v_angle=np.degrees(np.angle(kv)))
            for kind, rows in self.targets.rename_axis("id").groupby("kind"):
                if kind in INJECTIONS:
                    getattr(net, f"update_{kind}")(-rows[["p", "q"]])
            flows = self.changes.solution.branch[["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]]
            flows = flows.set_axis(["p1", "q1", "p2", "q2"], axis=1).astype(float)
            for kind in ("lines", "2_windings_transformers"):
                if len(rows := flows[flows.index.isin(self.tables[kind].index)]):
                    getattr(net, f"update_{kind}")(rows)

    def _in_service(self, net: Any, before: pd.Series) -> pd.DataFrame:
        """Return the terminals in service after the switching, and raise an error unless they are the plan's.

        A breaker may serve two bays, so operating it can disconnect or connect more than its own branch.
        """
        changes, after, terminals = self.changes, terminal_buses(net), self.terminals
        after = after[after.isin(bus_state(net).query("main").index)]
        opened = {action.id for action in changes.actions if isinstance(action, Open)}
        closed = {action.id for action in changes.actions if isinstance(action, Close)}
        network, now = changes.network, terminals.index.isin(after.index)
        needed = terminals.index.isin(before.index) & ~terminals.element.isin([*opened, *changes.lost_units])
        left_open = network.branches.id[~changes.point.closed]
        if len(cut := pd.Index(terminals.element[needed]).difference([*terminals.element[now], *left_open])):
            raise InputError(f"{network.name}: the breakers that carry out the plan also cut off {some(cut)}")
        if len(extra := terminals.element[now & ~needed & ~terminals.element.isin(closed)].unique()):
            raise InputError(f"{network.name}: the breakers that carry out the plan leave {some(extra)} connected")
        return terminals[now].assign(bus=after)

    @contextlib.contextmanager
    def _writing(self, net: Any) -> Iterator[None]:
        per_unit, net.per_unit = net.per_unit, False
        try:
            with files.refusals(f"{self.changes.network.name}: pypowsybl refuses the plan"):
                yield
        finally:
            net.per_unit = per_unit


def _open(net: Any, tables: Tables, action: Open) -> None:
    _operate(net, tables, action.id, False)


def _close(net: Any, tables: Tables, action: Close) -> None:
    _operate(net, tables, action.id, True)


_ACTIONS: dict[type, Callable[[Any, Tables, Any], None]] = {Open: _open, Close: _close}


def _operate(net: Any, tables: Tables, label: Any, closed: bool) -> None:
    """Open or close a switch, winding or branch. In a node-breaker level, the library operates the bay's breakers."""
    if label in tables["switches"].index:
        net.update_switches(id=label, open=not closed)
        return
    whole, _, leg = label.rpartition(":")
    if whole in tables["3_windings_transformers"].index:
        net.update_3_windings_transformers(id=whole, **{f"connected{leg}": closed})
        return
    if label in tables["boundary_lines"].index:
        net.update_boundary_lines(id=label, connected=closed)
        return
    net.update_branches(id=label, connected1=closed, connected2=closed)
    if (net.get_branches(id=[label], attributes=["connected1", "connected2"]) != closed).any(axis=None):
        raise InputError(f"{label}: there is no breaker at both ends to operate; leave it out of switchable")
