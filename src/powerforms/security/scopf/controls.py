"""What is set before an outage, as functions of a compiled AC model's variables."""

import attrs
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.levers.injections import corrective_injections, injected_by
from powerforms.levers.tap_equations import MOVES
from powerforms.model.declarations import Grid
from powerforms.network.contingency import Outage
from powerforms.network.point import Point, angles_from_flows
from powerforms.powerflow.controls import ControlLayout
from powerforms.solvers.compilers.nonlinear import CompiledExpression, Nonlinear


class Controls:
    """The controls of one state, in the order of its `layout`."""

    def __init__(self, nonlinear: Nonlinear, grid: Grid) -> None:
        state, none = grid.model, np.zeros(len(grid.posed.buses))
        levers = corrective_injections(grid.levers)
        self.layout = ControlLayout.of(grid.posed, len(grid.adjustable or ()), sum(lever.moves for lever in levers))
        blocks = {
            "pg": state.pg,
            "qg": state.qg,
            "p_extra": none + state.p_extra,
            "q_extra": none + state.q_extra,
            "w": state.w,
            "va": getattr(state, "va", none),
            "taps": state.variables.get(MOVES),
            "z": state.z,
        }
        self._injected = injected_by(levers, [lever.given for lever in levers])
        if self._injected:
            blocks["levers"] = cp.hstack([lever.variable(grid) for lever in levers])
            blocks["p_extra"] = blocks["p_extra"] - self._injected.effect.real @ blocks["levers"]
            blocks["q_extra"] = blocks["q_extra"] - self._injected.effect.imag @ blocks["levers"]
        self._adjustable, self._network = grid.adjustable, grid.posed
        self._controls = CompiledExpression(nonlinear, cp.hstack(self.layout.ordered(blocks)))
        self._has_angles, self._flows = (
            hasattr(state, "va"),
            CompiledExpression(nonlinear, cp.hstack([state.p_from, state.q_from])),
        )

    def values(self, x: Array) -> Array:
        """Return the controls at these values of the variables."""
        return self._controls.values(x)

    def jacobian(self, x: Array) -> sp.csc_array:
        """Return the derivatives of the controls in the variables."""
        return self._controls.jacobian(x)

    def carried(self, x: Array, outages: list[Outage]) -> tuple[Array, Array]:
        """Return the power that the branches and the units of these outages carry, and its derivatives."""
        branches = np.unique(np.array([at for outage in outages for at in outage.branches], int))
        units = np.unique(np.array([at for outage in outages for at in outage.generators], int))
        flows = np.r_[branches, branches + len(self._network.branches)]
        parts = (self._flows, flows), (self._controls, self.layout.columns("pg")[units])
        values = np.concatenate([compiled.values(x)[rows] for compiled, rows in parts])
        return values, np.vstack([compiled.jacobian(x).tocsr()[rows].toarray() for compiled, rows in parts])

    def point(self, x: Array) -> Point:
        """Return the operating point at these values of the variables."""
        blocks = self.layout.split(self.values(x).copy())
        vm, va, closed = np.sqrt(blocks["w"]), blocks["va"], blocks["z"] > 0.5
        setting = self._adjustable.setting(blocks["taps"]) if self._adjustable else None
        if not self._has_angles:
            network = setting.on(self._network) if setting else self._network
            va = angles_from_flows(network, vm, [1, 1j] @ self._flows.values(x).reshape(2, -1), closed)
        generation, extra = blocks["pg"] + 1j * blocks["qg"], blocks["p_extra"] + 1j * blocks["q_extra"]
        point = Point(vm=vm, va=va, generation=generation, closed=closed, extra=extra, setting=setting)
        if self._injected is None:
            return point
        injected = attrs.evolve(self._injected, values=blocks["levers"])
        return attrs.evolve(point, extra=extra + injected.effect @ injected.values, injected=injected)
