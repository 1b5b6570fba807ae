"""One power flow with a single or a shared slack and with reactive limits, by Newton's method in polar coordinates."""

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from powerforms.basics.arrays import Array
from powerforms.network.assemble import VOLTAGE_CEILING
from powerforms.network.data import Network
from powerforms.powerflow.admittances import Admittances
from powerforms.powerflow.roles import Roles
from powerforms.powerflow.rules import Response
from powerforms.powerflow.sharing import Sharing
from powerforms.powerflow.units import Units
from powerforms.runtime import work

# By how much a bus must pass its reactive limit to give up its voltage, and its setpoint to take it back.
PAST_LIMIT, PAST_SETPOINT = 1e-7, 1e-8
_WRONG_SIDE = 1e-5  # per unit: how far a bus at a reactive limit may end on the wrong side of its setpoint
_MAX_ITERATIONS = 20
_MAX_ROUNDS = 20  # in which buses may leave their reactive limits; in as many more they can only reach them


@attrs.frozen(eq=False)
class Flow:
    """A solved power flow, by node."""

    voltage: Array
    side: Array  # 1 at the upper reactive limit, -1 at the lower, and else 0
    shifts: Array  # for each island with a shared slack


class PowerFlow:
    """The power flow equations of one grid: those of P at every node, and then those of Q.

    The unknowns are θ and then |V|, with two exceptions. At a `reference`, the imbalance that it takes up stands for θ;
    with a shared slack, that of its whole island. At a node that holds its voltage, the reactive power stands for |V|.
    So all states have the same layout.

    `generation` is by generator, of which only the `running` ones respond, each in its `Roles`. `others` and `setpoint`
    are by bus.
    """

    def __init__(
        self,
        network: Network,
        grid: Admittances,
        response: Response,
        *,
        generation: Array,
        others: Array,
        running: Array,
        setpoint: Array,
        may_share: Array | None = None,
    ) -> None:
        generators, units, size = network.generators, Units.of(network), grid.size
        work.POWER_FLOW_SETUP.charge(size)
        self.grid, self.setpoint = grid, setpoint[grid.bus]
        self.at = at = grid.node[generators.bus]
        roles = Roles.of(network, response, running, grid.island[grid.node], may_share)
        self.slacks, self.regulating = roles.slack, roles.regulating
        references, island = at[self.slacks], grid.island[at]
        self.sharing: list[Sharing] = []
        if response.slack == "shared":
            references = references[np.unique(grid.island[references], return_index=True)[1]]
            down, up = roles.p_min - generation.real, roles.p_max - generation.real
            for node in references.tolist():
                members = np.flatnonzero((roles.share > 0) & (island == grid.island[node]))
                self.sharing.append(Sharing(down, up, roles.share, members, node))
        # An island without a running unit stays at the voltage of its first node.
        self.unfed = np.bincount(island, running, size)[grid.island] == 0
        first = np.unique(grid.island, return_index=True)[1]
        self.reference, exempt = np.zeros((2, size), bool)
        self.reference[references] = exempt[at[roles.unlimited]] = True
        self.reference[first[self.unfed[first]]] = exempt[first[self.unfed[first]]] = True
        self.held = exempt | (np.bincount(at, self.regulating, size) > 0)
        self.exempt = exempt | (not response.enforce_q_limits)
        self.unit_q_min, self.unit_q_max = units.reactive_limits(generation.real)
        self.q_min, self.q_max = (
            np.where(self.exempt, far, np.bincount(at, np.where(self.regulating, limit, 0), size))
            for limit, far in ((self.unit_q_min, -np.inf), (self.unit_q_max, np.inf))
        )
        self.generation = np.where(self.regulating, generation.real, generation)
        self.injection = grid.by_node(self.generation, generators.bus) + grid.by_node(others)
        self.balancing = self.reference.copy()  # the nodes whose active power is whatever it must be
        self.balancing[[part.reference for part in self.sharing]] = False

    def solve(self, voltage: Array) -> Flow | None:
        """Solve the equations from these voltages of the nodes. Return None if no solution is found.

        A bus keeps its setpoint within its reactive limits. At its upper limit its voltage may be lower, and at its
        lower limit higher.
        """
        va, vm, totals = np.angle(voltage), abs(voltage), np.zeros(len(self.sharing))
        side = np.zeros(len(vm), np.int8)
        for turn in range(2 * _MAX_ROUNDS):
            with np.errstate(all="ignore"):
                flow = self._newton(va, vm, totals, side)
            if flow is None:
                return None
            needed = (self.grid.power(flow.voltage) - self.injection).imag
            wanted = switched(side, needed, vm - self.setpoint, self.q_min, self.q_max) * self.held
            side = wanted if turn < _MAX_ROUNDS else np.where(side == 0, wanted, side)
            if (side == flow.side).all():
                moved = [part.moves(flow.shifts[[number]]).sum() for number, part in enumerate(self.sharing)]
                covered = abs(totals - moved).max(initial=0) < 100 * self.grid.tolerance
                return flow if covered and abs(vm).max() <= VOLTAGE_CEILING else None
        return None

    def is_regulated(self, flow: Flow) -> bool:
        """Return whether each bus that is at a reactive limit lies on the proper side of its setpoint.

        `solve` ends with a bus on the wrong side where more reactive power lowers its voltage. No voltage regulator
        stays in that state, and the contingency states of a relaxation exclude it.
        """
        wrong_way = flow.side * (abs(flow.voltage) - self.setpoint)
        return not (wrong_way[self.q_min < self.q_max] > _WRONG_SIDE).any()

    def factorised(self, jacobian: sp.csc_array, holding: Array, moving: list[Array]) -> SuperLU | None:
        """Factorise the Jacobian in the unknowns, given that in all of θ and |V|. Return None if it is singular.

        `moving` has, for each shared slack, the weights of its units.
        """
        work.POWER_FLOW_FACTORISATION.charge(jacobian.nnz)
        replaced = np.concatenate([self.reference, holding])
        own = np.flatnonzero(np.concatenate([self.balancing, holding]))
        columns = np.repeat(np.arange(len(replaced)), np.diff(jacobian.indptr))
        kept = ~replaced[columns]
        entries = [(jacobian.data[kept], jacobian.indices[kept], columns[kept]), (np.ones(len(own)), own, own)]
        for part, weights in zip(self.sharing, moving, strict=True):
            if weights.any():
                entries.append((-weights / weights.sum(), self.at[part.units], np.full(len(weights), part.reference)))
            else:
                entries.append((-np.ones(1), np.array([part.reference]), np.array([part.reference])))
        values, rows, columns = (np.concatenate(parts) for parts in zip(*entries, strict=True))
        matrix = sp.csc_array((values, (rows, columns)), jacobian.shape)
        try:
            return splu(matrix, "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=1, options={"SymmetricMode": True})
        except RuntimeError:
            return None

    def moving(self, shifts: Array) -> list[Array]:
        """Return the weights of the units of each shared slack, with zero for those that have stopped."""
        return [part.weight * part.moving(shift) for part, shift in zip(self.sharing, shifts, strict=True)]

    def _newton(self, va: Array, vm: Array, totals: Array, side: Array) -> Flow | None:
        """Iterate, changing `va`, `vm` and `totals` in place. The reference gives what the sharing units cannot."""
        grid, holding, references = self.grid, self.held & (side == 0), [part.reference for part in self.sharing]
        vm[holding] = self.setpoint[holding]
        fixed = self.injection + 1j * np.where(side > 0, self.q_max, np.where(side < 0, self.q_min, 0))
        free, shifts = np.concatenate([self.balancing, holding]), np.zeros(len(totals))
        for _ in range(_MAX_ITERATIONS):
            voltage = vm * np.exp(1j * va)
            lacking = grid.power(voltage) - fixed
            missed = np.where(free, 0, np.concatenate([lacking.real, lacking.imag]))
            for number, part in enumerate(self.sharing):
                shifts[number] = part.shifts(totals[[number]])[0]
                moves = part.moves(shifts[[number]])[:, 0]
                np.subtract.at(missed, self.at[part.units], moves)
                missed[part.reference] -= totals[number] - moves.sum()
            worst = abs(missed).max()
            if worst < grid.tolerance:
                return Flow(voltage, side, shifts)
            if not (worst < 1e8 and vm.min() > 0):
                break
            factors = self.factorised(grid.jacobian(voltage), holding, self.moving(shifts))
            if factors is None:
                break
            by_angle, by_magnitude = factors.solve(missed).reshape(2, -1)
            totals -= by_angle[references]
            va -= by_angle * ~self.reference
            vm -= by_magnitude * ~holding
        return None


def switched(side: Array, reactive: Array, above_setpoint: Array, q_min: Array, q_max: Array) -> Array:
    """Return the reactive limit that each bus is at next.

    A bus reaches a limit that it would pass, and stays there until its voltage has come back to the setpoint.
    """
    reached = (reactive > q_max + PAST_LIMIT).astype(np.int8) - (reactive < q_min - PAST_LIMIT)
    stays = (side * above_setpoint <= PAST_SETPOINT) | (q_min == q_max)
    return np.where(side == 0, reached, side * stays)
