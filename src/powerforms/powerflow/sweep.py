"""The power flows after many small outages, from one factorisation.

An outage changes a small block of the Jacobian. With Woodbury's formula, the factors of the intact grid serve every
outage, and a batch of outages are the columns of one right-hand side. The Jacobian then stays as it is, and Anderson's
mixing makes up for that. Each step also settles which buses are at their reactive limits.
"""

import numpy as np
from scipy.sparse.linalg import SuperLU

from powerforms.basics.arrays import Array, selection
from powerforms.network.assemble import VOLTAGE_CEILING
from powerforms.powerflow.changes import Changes
from powerforms.powerflow.power_flow import PAST_LIMIT, PAST_SETPOINT, Flow, PowerFlow
from powerforms.powerflow.reactive_limits import ReactiveLimits, Stiffness
from powerforms.powerflow.substitution import Substitution
from powerforms.runtime import work

_MAX_STEPS = 30
_TYPICAL = np.array([0.1, -0.1])  # per unit: imbalances that show who usually takes a share


class Sweep:
    """The factorised intact grid. Its unknowns are those of `PowerFlow`, with every possible voltage held."""

    def __init__(self, intact: PowerFlow, voltage: Array, factors: SuperLU, by_held: Array) -> None:
        self.intact, self.voltage = intact, voltage
        self.solver, self.transposed = Substitution(factors), Substitution(factors, transposed=True)
        self.held = np.flatnonzero(intact.held)
        self.by_held = by_held  # sparse: the derivatives of all equations in the held voltages
        self.stiffness = Stiffness(len(self.held), self._stiffness_rows)
        self.spread = [selection(intact.at[part.units], len(voltage)).T.tocsr() for part in intact.sharing]

    @classmethod
    def of(cls, intact: PowerFlow, voltage: Array) -> "Sweep | None":
        """Factorise the Jacobian at these voltages of the nodes. Return None if it is singular."""
        jacobian = intact.grid.jacobian(voltage)
        moving = [part.moves(part.shifts(_TYPICAL)) @ [1, -1] for part in intact.sharing]
        factors = intact.factorised(jacobian, intact.held, moving)
        return factors and cls(intact, voltage, factors, jacobian[:, len(voltage) + np.flatnonzero(intact.held)])

    def flows(self, changes: Changes, tolerance: float) -> Flow:
        """Solve the outages, with a column for each. The voltages are NaN where the steps do not converge."""
        with np.errstate(all="ignore"):
            return _Iteration(self, changes).run(tolerance)

    def _stiffness_rows(self, places: Array) -> Array:
        moved = np.zeros((len(self.held), len(places)))
        moved[places, np.arange(len(places))] = 1
        return self.solver.solve(self.by_held @ moved)[len(self.voltage) + self.held].T


class _Iteration:
    """One batch. With E the unit columns of an outage's own equations and B its block, its Jacobian is J - E B Eᵀ.

    Its step for the mismatch r is y + Z w, where y = J⁻¹ r, Z = J⁻¹ E and w = (I - B Eᵀ Z)⁻¹ B Eᵀ y.
    """

    def __init__(self, sweep: Sweep, changes: Changes) -> None:
        self._sweep, self._changes = sweep, changes
        intact, size, count = sweep.intact, len(sweep.voltage), len(changes.nodes)
        self._local = local = np.hstack([changes.nodes, size + changes.nodes])
        needed, which = np.unique(local, return_inverse=True)
        self._which = which = which.reshape(local.shape)
        units = np.zeros((2 * size, len(needed)))
        units[needed, np.arange(len(needed))] = 1
        self._columns = sweep.solver.solve(units)
        derivatives = _block_derivatives(changes.admittance, sweep.voltage[changes.nodes])
        block = derivatives * ~np.concatenate([intact.reference, intact.held])[local][:, None]
        identity = np.eye(local.shape[1])
        loop = identity - block @ self._columns[local[:, :, None], which[:, None]]
        self._usable = abs(np.linalg.det(loop)) > 1e-12
        opened = np.linalg.inv(np.where(self._usable[:, None, None], loop, identity))
        self._gain = opened @ block

        self._limits: ReactiveLimits | None = None
        to_setpoint = (intact.setpoint - abs(sweep.voltage))[sweep.held]
        if np.isfinite(changes.q_min).any() or np.isfinite(changes.q_max).any() or abs(to_setpoint).max() > 1e-12:
            # How w follows the held voltages: through the intact grid, and directly at the outage's own nodes.
            through = (sweep.by_held.T @ sweep.transposed.solve(units)).T
            own = changes.nodes[:, :, None] == sweep.held
            self._by_move = self._gain @ through[which] - opened @ derivatives[:, :, own.shape[1] :] @ own
            self._effect = self._columns[size + sweep.held].T[which]
            limited = np.isfinite(np.where(to_setpoint > 0, changes.q_max, changes.q_min))
            side = np.sign(to_setpoint) * (abs(to_setpoint) > PAST_SETPOINT) * limited
            cause = np.ascontiguousarray(self._by_move.transpose(0, 2, 1))
            self._limits = ReactiveLimits(sweep.stiffness, cause, self._effect, changes.q_min, changes.q_max, side)

        # Angles, magnitudes, and the imbalance of each island that shares it.
        start = np.concatenate([np.angle(sweep.voltage), abs(sweep.voltage), np.zeros(len(intact.sharing))])
        self._state = np.repeat(start[:, None], count, axis=1)
        self._lost = [changes.lost[part.units] if changes.lost.any() else None for part in intact.sharing]
        for number, part in enumerate(intact.sharing):
            island = intact.grid.island == intact.grid.island[part.reference]
            self._state[2 * size + number] = island @ intact.injection.real - island @ changes.injection.real

    def run(self, tolerance: float) -> Flow:
        sweep, intact, size, count = self._sweep, self._sweep.intact, len(self._sweep.voltage), len(self._usable)
        found = Flow(
            np.full((size, count), np.nan, complex),
            np.zeros((size, count), np.int8),
            np.zeros((len(intact.sharing), count)),
        )
        live = np.flatnonzero(self._usable)
        state, injection = self._state.take(live, 1), self._changes.injection.take(live, 1)
        voltage, least = np.repeat(sweep.voltage[:, None], len(live), axis=1), np.full(len(live), np.inf)
        before: tuple[Array, Array] | None = None
        for steps in range(_MAX_STEPS * bool(len(live))):
            work.OUTAGE_BATCH_STEP.charge(size * len(live))
            missed, shifts, uncovered = self._mismatch(live, voltage, injection, state[2 * size :])
            reactive = missed[size + sweep.held].T
            missed[size + sweep.held] = missed[np.flatnonzero(intact.balancing)] = 0
            worst = np.maximum(missed.max(axis=0), -missed.min(axis=0))
            to_setpoint = intact.setpoint[sweep.held] - state[size + sweep.held].T
            if self._limits:
                worst = np.maximum(worst, self._limits.missed(live, reactive, to_setpoint) - 2 * PAST_LIMIT)
            done = (worst < tolerance) & (steps > 0)
            if done.any():
                good = done & (uncovered < 100 * intact.grid.tolerance)
                good &= abs(state[size : 2 * size]).max(axis=0) <= VOLTAGE_CEILING
                found.voltage[:, live[good]], found.shifts[:, live[good]] = voltage[:, good], shifts[:, good]
            kept = np.flatnonzero(~done & (worst < (5 * least if steps > 3 else np.inf)))
            if not len(kept):
                break
            least = (np.minimum(least, worst) if steps > 2 else worst)[kept]
            if len(kept) < len(live):
                live, reactive, to_setpoint = live[kept], reactive[kept], to_setpoint[kept]
                state, missed, injection = state.take(kept, 1), missed.take(kept, 1), injection.take(kept, 1)
                before = before and (before[0].take(kept, 1), before[1].take(kept, 1))
            step = self._step(live, missed, reactive, to_setpoint)
            state = target = state - step
            if before is not None and steps > 1:
                change = step - before[0]
                mix = np.einsum("ij,ij->j", change, step) / (np.einsum("ij,ij->j", change, change) + 1e-300)
                state = target - mix * (target - before[1])
            before = step, target
            voltage = np.empty((size, len(live)), complex)
            np.multiply(np.cos(state[:size]), state[size : 2 * size], out=voltage.real)
            np.multiply(np.sin(state[:size]), state[size : 2 * size], out=voltage.imag)
        if self._limits:
            found.side[sweep.held] = self._limits.side.T
        return found

    def _mismatch(self, live: Array, voltage: Array, injection: Array, totals: Array) -> tuple[Array, Array, Array]:
        """Return the mismatch of all equations, the shifts, and what the sharing units cannot give."""
        intact, nodes, columns = self._sweep.intact, self._changes.nodes[live], np.arange(len(live))[:, None]
        power = intact.grid.matrix @ voltage
        lost = self._changes.admittance[live] @ voltage[nodes, columns][:, :, None]
        np.subtract.at(power, (nodes, columns), lost[:, :, 0])
        np.conjugate(power, out=power)
        power *= voltage
        power -= injection
        missed, shifts, uncovered = np.concatenate([power.real, power.imag]), np.zeros_like(totals), np.zeros(len(live))
        for number, (part, gone) in enumerate(zip(intact.sharing, self._lost, strict=True)):
            gone = None if gone is None else gone[:, live]
            shifts[number] = part.shifts(totals[number], gone)
            moves = part.moves(shifts[number]) * (1 if gone is None else ~gone)
            missed[: len(voltage)] -= self._sweep.spread[number] @ moves
            rest = totals[number] - moves.sum(axis=0)
            missed[part.reference] -= rest
            uncovered += abs(rest)
        return missed, shifts, uncovered

    def _step(self, live: Array, missed: Array, reactive: Array, to_setpoint: Array) -> Array:
        """Return the step to subtract from the state."""
        sweep, intact, size, columns = self._sweep, self._sweep.intact, len(self._sweep.voltage), np.arange(len(live))
        step = sweep.solver.solve(missed)
        weights = self._gain[live] @ step[self._local[live], columns[:, None]][:, :, None]
        moves = None
        if self._limits:
            reactive = reactive + step[size + sweep.held].T + (weights.transpose(0, 2, 1) @ self._effect[live])[:, 0]
            moves = self._limits.moves(live, reactive, to_setpoint)
            if moves.any():
                step += sweep.solver.solve(sweep.by_held @ moves.T)
                weights += self._by_move[live] @ moves[:, :, None]
        spread = np.zeros((self._columns.shape[1], len(live)))
        np.add.at(spread, (self._which[live], columns[:, None]), weights[:, :, 0])
        step += self._columns @ spread
        totals = step[[part.reference for part in intact.sharing]]
        step[np.flatnonzero(intact.reference)] = 0
        step[size + sweep.held] = 0 if moves is None else -moves.T
        return np.vstack([step, totals]) if len(totals) else step


def _block_derivatives(admittance: Array, voltage: Array) -> Array:
    """Return, for each outage, d[P, Q] / d[θ, |V|] of what it loses, at its own nodes."""
    terms = voltage[:, :, None] * (admittance * voltage[:, None]).conj()
    own = terms.sum(axis=2)[:, :, None] * np.eye(voltage.shape[1])
    derivatives = np.concatenate([1j * (own - terms), (own + terms) / abs(voltage)[:, None]], axis=2)
    return np.concatenate([derivatives.real, derivatives.imag], axis=1)
