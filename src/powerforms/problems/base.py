"""What every problem shares: building a model, and solving it in the way that suits the formulation."""

from typing import Any

import attrs
import numpy as np

from powerforms.bounds.cutting import Relaxed
from powerforms.clock import Clock, interrupted, interruptible
from powerforms.errors import InputError
from powerforms.formats.load import load
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.base import Formulation
from powerforms.formulations.model import Model
from powerforms.modelling.bounds import Bounds
from powerforms.modelling.values import Snapshot, take_snapshot
from powerforms.network.data import Network
from powerforms.parallel import Pool, Shared
from powerforms.scheduling import run_jobs
from powerforms.search.ac_model import Bench
from powerforms.search.dive_walk import DiveWalk
from powerforms.search.job import Search
from powerforms.search.switching import Switching
from powerforms.search.walk import Walk
from powerforms.solution import Solution, Status, relative_gap
from powerforms.solution_tables import describe
from powerforms.solvers.program import Result

SEARCH_SECONDS = 60.0


def check_gap(gap: float) -> None:
    if not (isinstance(gap, int | float) and 0 <= gap < 1):
        raise InputError(f"the gap is a fraction from 0 up to 1, such as 0.001, not {gap!r}")


def as_formulation(value: Formulation | type[Formulation]) -> Formulation:
    if isinstance(value, type) and issubclass(value, Formulation):
        return value()
    if not isinstance(value, Formulation):
        raise InputError(f"a formulation is an object such as powerforms.SOC(), not {value!r}")
    return value


@attrs.frozen(slots=False, eq=False)
class Problem:
    """An optimisation problem on a grid, in a formulation. A subclass states it in `define`.

    `network` is anything that `powerforms.load` takes. `bounds` are those that `powerforms.tighten` found.
    """

    network: Network = attrs.field(converter=load)
    formulation: Formulation = attrs.field(default=ACPolar(), converter=as_formulation)
    bounds: Bounds | None = attrs.field(default=None, kw_only=True)

    def define(self, model: Model) -> None:
        """Add the variables, the formulation's power flow, any further constraints, and the objective."""
        raise NotImplementedError

    def posed_network(self) -> Network:
        """The grid with the limits and costs that this problem gives it."""
        return self.network

    def build(self) -> Model:
        """A new model, to inspect or to extend before it goes to `solve(model=...)`."""
        network = self.posed_network()
        if self.bounds is not None:
            if self.bounds.problem != self._signature() or self.bounds.network.fingerprint() != network.fingerprint():
                held = f"{self.bounds.problem} on {self.bounds.network.name}"
                raise InputError(f"the bounds hold for {held} as it was then, not for this problem")
            network = self.bounds.narrowed_network()
        model = Model(network)
        self.define(model)
        return model

    def solve(
        self,
        *,
        solver: str | None = None,
        time_limit: float | None = None,
        gap: float = 1e-4,
        model: Model | None = None,
        seed: int = 0,
        workers: int | None = None,
        executor: Any = None,
    ) -> Solution:
        """Solve this one model. `powerforms.certify` gives both a plan and a bound.

        `solver` is `"ipopt"` for the AC model, and `"clarabel"`, `"highs"`, `"scip"` or `"gurobi"` for a convex one.
        `gap` is where an integer solver may stop. The AC search over integer variables takes `seed`, and ends after
        60 s unless `time_limit` says otherwise. A `model` from `build` is left holding the solution's values.
        """
        clock = Clock(time_limit)
        check_gap(gap)
        with interruptible(), Pool(executor, workers) as pool:
            if self.bounds is not None and self.bounds.empty:
                self.build()  # refuses bounds that hold for another problem
                return self._solution(None, np.inf, gap, clock)
            if self.formulation.kind != "exact":
                return self._solve_convex(model, pool, solver, gap, clock)
            if solver not in (None, "ipopt"):
                raise InputError(f"the solver for the AC model is ipopt, not {solver!r}")
            return self._solve_exact(model, pool, seed, clock)

    def _solve_exact(self, given: Model | None, pool: Pool, seed: int, clock: Clock) -> Solution:
        model = given or self.build()
        integer = any(model.domain(variable).integer for variable in model.all_variables())
        if integer and clock.limit == np.inf:
            clock.limit = SEARCH_SECONDS
        if given or not integer:
            pool = Pool(workers=1)
        bench = self._bench(model) if pool.is_inline else Shared(self._bench)
        search = Search(bench, self._walk, clock, pool.size, seed)
        history: list[list[float | None]] = []
        search.on_change = lambda: history.append([clock.elapsed, search.cost, None])
        notes = run_jobs(pool, [search], clock, lambda: False)
        best, at_start = search.outcome
        if best is None:
            notes.append("The local solver found no feasible point, which does not prove that there is none.")
        for name, variable in model.variables.items():
            variable.save_value(best.values[name] if best else None)
        return self._solution(best, -np.inf, 0, clock, notes, history=history, **self._extra_fields(best, at_start))

    def _solve_convex(self, given: Model | None, pool: Pool, solver: str | None, gap: float, clock: Clock) -> Solution:
        model = given or self._build_reduced()
        model.pool = pool
        relaxed = Relaxed(model, self.formulation, clock)
        result = first = relaxed.at(relaxed.start, solver)
        if len(relaxed.conic.integers):
            result = self._tidy(relaxed, relaxed.solve(first, solver, gap))
        conic, notes = relaxed.conic, relaxed.notes
        snapshot = take_snapshot(model, conic.columns, conic.rows, result) if result.x is not None else None
        extra = self._extra_fields(snapshot, first.value if first.x is not None else None)
        if snapshot and not given:  # what a user added to the model would be missing in AC
            extra |= self._in_ac(snapshot, clock, notes)
        return self._solution(snapshot, result.bound, max(gap, 1e-5) * 1.01, clock, notes, **extra)

    def _solution(
        self, snapshot: Snapshot | None, bound: float, gap: float, clock: Clock, notes: Any = (), **fields: Any
    ) -> Solution:
        """Say no more than `bound`, the dual side of this formulation's model, has proven."""
        notes = [*self.network.notes, *notes]
        within_gap = snapshot is not None and relative_gap(snapshot.objective, bound) <= gap
        if self.bounds is not None and bound > self.bounds.cutoff:
            bound = self.bounds.cutoff
            notes.append("No plan is cheaper than the cutoff of the bounds.")
        restriction = self._restriction()
        approximate = self.formulation.kind == "approximation"
        if bound == np.inf and (approximate or restriction):
            notes.append("This model is infeasible, which proves nothing about the AC problem as it was posed.")
        elif restriction and bound > -np.inf and not approximate:
            notes.append(f"The bound holds only with {restriction}.")
        status: Status = "optimal" if within_gap else "feasible" if snapshot else "unknown"
        if bound == np.inf and not approximate and not restriction:
            status = "infeasible"
        elif interrupted.is_set() and not within_gap:
            status = "interrupted"
        if np.isfinite(bound) and not approximate:
            fields["restricted_bound" if restriction else "lower_bound"] = float(bound)
        return Solution(
            case=self.network.name,
            problem=type(self).__name__,
            formulation=type(self.formulation).__name__,
            status=status,
            **(describe(self.network, snapshot) if snapshot else {}),
            **fields,
            notes=notes,
            seconds=clock.elapsed,
        )

    def _signature(self) -> str:
        """The class and the options that shape the AC problem."""
        options = attrs.asdict(
            self, recurse=False, filter=lambda field, _: field.name not in attrs.fields_dict(Problem)
        )
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in options.items())})"

    def _bench(self, model: Model | None = None) -> Bench:
        return Bench(model or self.build())

    # What follows has a neutral meaning here, and a real one in OTS or CAP.

    @property
    def _switching(self) -> Switching | None:
        return None

    @property
    def _places_reactive_power(self) -> bool:
        return False

    def _build_reduced(self) -> Model:
        """A model for a solver alone, which may leave out points that have an equally good twin."""
        return self.build()

    def _walk(self, seed: int, start: Result) -> Walk:
        return DiveWalk(seed)

    def _restriction(self) -> str:
        """A heuristic that makes the model narrower than the problem."""
        return ""

    def _unrestricted(self) -> "Problem":
        return self

    def _tidy(self, relaxed: Relaxed, result: Result) -> Result:
        return result

    def _extra_fields(self, snapshot: Snapshot | None, at_start: float | None) -> dict[str, Any]:
        return {}

    def _in_ac(self, snapshot: Snapshot, clock: Clock, notes: list[str]) -> dict[str, Any]:
        return {}


def instantiate(problem: type[Problem] | Problem, network: Any, options: dict[str, Any]) -> Problem:
    """A problem from its class, a grid and options, or the instance that was given."""
    if isinstance(problem, Problem) and network is None:
        return attrs.evolve(problem, **options) if options else problem
    if isinstance(problem, type) and issubclass(problem, Problem) and network is not None:
        return problem(network, **options)
    raise InputError("give a problem class and a network, such as (powerforms.OTS, net), or a problem object alone")
