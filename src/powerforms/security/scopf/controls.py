"""What is set before an outage, as functions of a compiled AC model's variables."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.levers.taps import MOVES
from powerforms.model.declarations import Grid
from powerforms.network.contingency import Outage
from powerforms.network.point import Point, angles_from_flows
from powerforms.solvers.compilers.nonlinear import CompiledExpression, Nonlinear


class Controls:
    """Of one state, in the order of `outages.slopes`: pg, qg, the problem's own injections, w, θ, taps and z."""

    def __init__(self, nonlinear: Nonlinear, grid: Grid) -> None:
        state, none = grid.model, np.zeros(len(grid.posed.buses))
        parts = [
            state.pg,
            state.qg,
            none + state.p_extra,
            none + state.q_extra,
            state.w,
            getattr(state, "va", none),
            *([state.variables[MOVES]] if grid.adjustable else []),
            state.z,
        ]
        self._adjustable = grid.adjustable
        self._network, self._ends = grid.posed, np.cumsum([part.size for part in parts[:-1]])
        self._controls = CompiledExpression(nonlinear, cp.hstack(parts))
        self._has_angles, self._flows = (
            hasattr(state, "va"),
            CompiledExpression(nonlinear, cp.hstack([state.p_from, state.q_from])),
        )

    def values(self, x: Array) -> Array:
        return self._controls.values(x)

    def slopes(self, x: Array) -> sp.csc_array:
        return self._controls.slopes(x)

    def carried(self, x: Array, outages: list[Outage]) -> tuple[Array, Array]:
        """The power that the branches and the units of these outages carry, and its slopes."""
        branches = np.unique(np.array([at for outage in outages for at in outage.branches], int))
        units = np.unique(np.array([at for outage in outages for at in outage.generators], int))
        parts = (self._flows, np.r_[branches, branches + len(self._network.branches)]), (self._controls, units)
        values = np.concatenate([compiled.values(x)[rows] for compiled, rows in parts])
        return values, np.vstack([compiled.slopes(x).tocsr()[rows].toarray() for compiled, rows in parts])

    def point(self, x: Array) -> Point:
        pg, qg, p_extra, q_extra, w, va, *moves, z = np.split(self.values(x).copy(), self._ends)
        setting = self._adjustable.setting(moves[0]) if self._adjustable else None
        if not self._has_angles:
            network = setting.on(self._network) if setting else self._network
            va = angles_from_flows(network, np.sqrt(w), [1, 1j] @ self._flows.values(x).reshape(2, -1), z > 0.5)
        return Point(
            vm=np.sqrt(w), va=va, generation=pg + 1j * qg, closed=z > 0.5, extra=p_extra + 1j * q_extra, setting=setting
        )
