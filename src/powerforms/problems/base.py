"""What every problem shares."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs

from powerforms.building.build import build_model
from powerforms.engine import routing
from powerforms.errors import InputError, MissingHook, warn_of_no_effect
from powerforms.formats.load import load
from powerforms.formats.outage_lists import read_outages
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.base import Formulation, as_formulation
from powerforms.formulations.own_hooks import ignored_hooks
from powerforms.model.bounds import Bounds
from powerforms.model.declarations import BuildSettings, Security
from powerforms.model.model import Model
from powerforms.network.adjustable import TapChoice
from powerforms.network.data import Network
from powerforms.problems import schedule
from powerforms.problems.ignored import ignored_options
from powerforms.reductions.spec import ModelSpec
from powerforms.results.solution import Solution
from powerforms.runtime.clock import Clock
from powerforms.solvers.program import Tuning


@attrs.frozen(slots=False, eq=False)
class Problem:
    """An optimisation problem on a grid, in a formulation. A subclass states it in `define`.

    `network` is anything that `powerforms.load` takes. `bounds` are those that `powerforms.tighten` found.
    """

    network: Network = attrs.field(converter=load)
    formulation: Formulation = attrs.field(default=ACPolar(), converter=as_formulation)
    bounds: Bounds | None = attrs.field(default=None, kw_only=True)

    _settings: ClassVar[BuildSettings | None] = None  # set on the copy that an engine builds

    def define(self, model: Model) -> None:
        """Add the variables, the formulation's power flow, any further constraints, and the objective."""
        raise MissingHook(self, "the hook define(model)")

    def posed_network(self) -> Network:
        """The grid with the limits and costs that this problem gives it."""
        return self.network

    def build(self) -> Model:
        """A new model, to inspect or to extend before it goes to `solve(model=...)`."""
        model = build_model(self, self._security_option(), read_outages, schedule, self._settings)
        model.declared.notes += _ignored(self)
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
        solver_options: Mapping[str, Any] | None = None,
        verbose: bool = False,
    ) -> Solution:
        """Solve this one model. `powerforms.certify` gives both a plan and a bound.

        `solver` is `"ipopt"` for the AC model, and `"clarabel"`, `"highs"`, `"scip"` or `"gurobi"` for a convex one.
        It gets the `solver_options`, and prints its log if `verbose`. `gap` is where an integer solver may stop.
        The AC search over integer variables takes `seed`, and ends after 60 s unless `time_limit` says otherwise.
        A `model` from `build` is left holding the solution's values.
        """
        clock, tuning = Clock(time_limit), Tuning(solver_options, bool(verbose))
        warn_of_no_effect(_ignored(self), stacklevel=2)
        return routing.solve(
            ModelSpec(self),
            clock,
            model=model,
            solver=solver,
            gap=gap,
            seed=seed,
            tuning=tuning,
            workers=workers,
            executor=executor,
        )

    def _built_with(self, settings: BuildSettings) -> Model:
        """A subclass may override `build`, which takes no arguments. So a copy of the problem carries the settings."""
        twin = copy.copy(self)
        object.__setattr__(twin, "_settings", settings)
        model = twin.build()
        object.__setattr__(self, "network", twin.network)
        return model

    def _stated_options(self) -> dict[str, Any]:
        """Those of `results.options` that the problem has."""
        return {}

    def _tap_option(self) -> TapChoice | None:
        """Like security, it holds for a subclass with a whole `define` of its own."""
        return None

    def _listed_option(self, name: str) -> tuple[Any, ...]:
        """Return the problem's "levers" or "limits". They also hold for a subclass with a `define` of its own."""
        return ()

    def _security_option(self) -> Security:
        """It holds even for a subclass that writes a whole `define` of its own."""
        return Security()


def _ignored(problem: Problem) -> list[str]:
    """Return a note for each option and each hook that has no effect."""
    return ignored_options(problem) + ignored_hooks(problem.formulation)


def instantiate(problem: type[Problem] | Problem, network: Any, options: dict[str, Any]) -> Problem:
    """A problem from its class, a grid and options, or the instance that was given."""
    if isinstance(problem, Problem) and network is None:
        stated = attrs.evolve(problem, **options) if options else problem
    elif isinstance(problem, type) and issubclass(problem, Problem) and network is not None:
        stated = problem(network, **options)
    else:
        raise InputError("give a problem class and a network, such as (powerforms.OTS, net), or a problem object alone")
    warn_of_no_effect(ignored_options(stated), stacklevel=3)
    return stated
