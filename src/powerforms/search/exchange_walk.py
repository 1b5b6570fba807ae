"""Search among radial topologies by branch exchange: close a branch, and open another on the loop that it makes."""

from collections.abc import Iterator

import numpy as np

from powerforms.basics.arrays import Array, reduce_by
from powerforms.modelling.values import read_point
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.network.given import among
from powerforms.search import moves
from powerforms.search.ac_model import ACModel
from powerforms.search.enumeration import Enumeration
from powerforms.search.switching import Switching
from powerforms.search.trials import Trial, Trials
from powerforms.search.walk import Walk
from powerforms.solvers.program import Result

_CLOSE_LOOK = 12  # exchanges around each new home that go to the AC model, whatever the estimate says
_UPHILL = 0.003  # the share of the cost by which a new home may typically be dearer
_WORTH_SOLVING = 0.02  # a topology whose estimated losses are this much above the home's is not solved


class Feeder:
    """A radial power flow for fixed load currents. One sweep gives the losses, and the gain of every exchange."""

    def __init__(self, network: Network) -> None:
        branches = network.branches
        self._buses, self._tail, self._head = len(network.buses), branches.from_bus, branches.to_bus
        self._sources = among(network.given.anchors, network.buses.id)
        self._resistance = np.divide(1, branches.series, out=0 * branches.series, where=~branches.ideal).real
        self.currents = network.buses.load.conj()  # drawn at each bus

    def exchanges(self, closed: Array, free: Array) -> tuple[float, list[tuple[float, int, int]]]:
        """The losses, and (their change, branch to close, branch to open) in rising order.

        Opening a branch with current I sends -I round the loop, so the change is R |I|² - 2 Re(conj(I) Σ r I).
        Civanlar et al.
        """
        at = np.flatnonzero(closed)
        forest = graph.Forest(self._buses, self._tail[at], self._head[at], self._sources)
        above, flow = np.r_[at, -1][forest.edge], forest.gathered(self.currents)
        losses = float(np.r_[self._resistance, 0][above] @ abs(flow) ** 2)
        parent, branch, current, resistance = (
            forest.parent.tolist(),
            above.tolist(),
            flow.tolist(),
            self._resistance.tolist(),
        )
        found = []
        for tie in np.flatnonzero(~closed & free).tolist():
            near, far = (set(_up(parent, int(end[tie]))) for end in (self._tail, self._head))
            loop = [
                (branch[bus], sign * current[bus]) for sign, side in ((1, near - far), (-1, far - near)) for bus in side
            ]
            total, drop = resistance[tie] + sum(resistance[k] for k, _ in loop), sum(resistance[k] * i for k, i in loop)
            found += [(total * abs(i) ** 2 - 2 * (i.conjugate() * drop).real, tie, k) for k, i in loop if free[k]]
        return losses, sorted(found)


def _up(parent: list[int], bus: int) -> Iterator[int]:
    """The buses on the way to the source, which is left out."""
    while parent[bus] >= 0:
        yield bus
        bus = parent[bus]


class ExchangeWalk(Walk):
    """The estimate of the losses proposes topologies, and the AC model judges them, so any objective and limit counts.

    While no plan is known, it judges by the model whose power balance may be missed.
    """

    def __init__(self, seed: int, switching: Switching, start: Result, number: int, walks: int) -> None:
        super().__init__(seed)
        self.switching, self.best, self._place = switching, start, (number, walks)
        self._feeder: Feeder | None = None
        self._enumeration: Enumeration | None = None
        self._home: Trial | None = None
        self._waiting: list[Array] = []
        self._seen: set[tuple[bytes, bool]] = set()

    def step(self, ac: ACModel) -> None:
        trials = Trials(ac, self.random)
        if self._feeder is None:
            self._feeder, self._enumeration = (
                Feeder(ac.model.declared.grids[0].posed),
                Enumeration.of(trials, self.best, *self._place),
            )
        if self._enumeration is not None:
            self.exhausted = not self._enumeration
            if not self.exhausted:
                self._take(trials, self._enumeration.step(trials, self.best))
            return
        if self.best.x is not None and (self._home is None or self._home.elastic or self.random.random() < 0.01):
            self._move_to(trials, trials.of(self.best))
        closed, home = self._waiting.pop() if self._waiting else self._proposal(trials), self._home
        elastic = self.best.x is None
        ac.solves += 1  # so that a walk with nothing new to try still runs out of patience
        if (key := (np.packbits(closed).tobytes(), elastic)) in self._seen or not self.switching.allows(closed):
            return
        self._seen.add(key)
        trial = trials.screen(closed, home.result, home.merit + 0.1 * abs(home.merit), elastic) if home else None
        if trial is None or (elastic and trial.result.x is None and trial.result.estimate == -np.inf):
            trial = trials.solve(closed, elastic=True)
        if trial.elastic and (balanced := ac.from_elastic(trial.result)):
            trial = trials.of(balanced)
        self._take(trials, trial)
        allowance = 0 if self._waiting or home is None else self.random.exponential(_UPHILL * abs(home.merit))
        if trial.result.x is not None and (home is None or trial.merit < home.merit + allowance):
            self._move_to(trials, trial)

    def _take(self, trials: Trials, trial: Trial) -> None:
        if trial.feasible and (self.best.x is None or trial.merit < trials.of(self.best).merit):
            self.best = trial.result

    def _move_to(self, trials: Trials, trial: Trial) -> None:
        assert self._feeder is not None and trial.result.x is not None
        model, grid = trials.ac.model, trials.ac.model.declared.grids[0]
        model.assign(trials.ac.nonlinear.columns, trial.result.x)
        point, network = read_point(grid), grid.posed
        supplied = reduce_by(np.add, network.generators.bus, point.generation, len(point.vm), 0) + point.extra
        self._feeder.currents = (network.buses.load - supplied).conj() / point.vm + network.buses.shunt * point.vm
        record = self.best.x is None or trial.result.value <= self.best.value + _UPHILL * abs(self.best.value)
        near = self._feeder.exchanges(trial.closed, ~self.switching.fixed)[1][: _CLOSE_LOOK * record]
        self._home, self._waiting = (
            trial,
            [self.switching.flipped(trial.closed, [tie, other]) for _, tie, other in near[::-1]],
        )

    def _proposal(self, trials: Trials) -> Array:
        """A few random exchanges from home, or the relaxation's topology, and then downhill by the estimate."""
        assert self._feeder is not None
        switching, random, free = self.switching, self.random, ~self.switching.fixed
        if self.hints:
            return self._downhill(
                moves.nearest_allowed(switching, trials.status(Result(trials.ac.vector(self.hints.pop()))))
            )[1]
        if self._home is None:
            return self._downhill(moves.any_allowed(switching, random))[1]
        closed = self._home.closed
        losses, options = self._feeder.exchanges(closed, free)
        for _ in range(count := random.integers(1, 7)):
            if options:
                _, tie, other = options[int(len(options) * random.random() ** 1.5)]
                if switching.allows(changed := switching.flipped(closed, [tie, other])):
                    closed, options = changed, self._feeder.exchanges(changed, free)[1]
        if count <= 2 and random.random() < 0.5:  # the losses need not be what counts
            return closed
        estimate, closed = self._downhill(closed)
        return closed if estimate < (1 + _WORTH_SOLVING) * losses or self._home.elastic else self._home.closed

    def _downhill(self, closed: Array) -> tuple[float, Array]:
        assert self._feeder is not None
        if not self.switching.allows(closed):
            return np.inf, closed
        while True:
            losses, options = self._feeder.exchanges(closed, ~self.switching.fixed)
            gains = [option for option in options[:30] if option[0] < -1e-9 * losses]
            gains.sort(key=lambda option: option[0] * self.random.lognormal(0, 1))
            better = (self.switching.flipped(closed, [tie, other]) for _, tie, other in gains)
            if (found := next(filter(self.switching.allows, better), None)) is None:
                return losses, closed
            closed = found
