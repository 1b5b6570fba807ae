"""The base class of all problems."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self, cast

import attrs

from powerforms import compat
from powerforms.building.build import ModelOptions, build_model
from powerforms.engine import routing
from powerforms.errors import InputError, MissingHook, warn_of_no_effect
from powerforms.formats.load import load
from powerforms.formats.outage_lists import read_outages
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.base import Formulation, as_formulation
from powerforms.formulations.own_hooks import ignored_hooks
from powerforms.model.bounds import Bounds
from powerforms.model.model import Model
from powerforms.network.data import Network
from powerforms.problems import schedule
from powerforms.problems.given_options import stated_options
from powerforms.problems.ignored import ignored_options
from powerforms.reductions.couplers import exact_statement
from powerforms.reductions.spec import ModelSpec
from powerforms.results.solution import Solution
from powerforms.runtime.clock import limited
from powerforms.solvers.program import Tuning


@attrs.frozen(slots=False, eq=False)
class Problem:
    """An optimisation problem on a grid, in a formulation of the power flow.

    A subclass states its variables, constraints and objective in `define`. It declares its options as attrs fields,
    under `@attrs.frozen(slots=False, eq=False, kw_only=True)`.

    Parameters
    ----------
    network : Network, path, str, pandapower net, pypowsybl network or dict
        The grid, as anything that `powerforms.load` takes.
    formulation : Formulation, default ACPolar()
        The model of the power flow: exact, a convex relaxation or an approximation.
    bounds : Bounds, optional
        Tightened limits that `powerforms.tighten` found for this same problem.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import powerforms as pf
    >>> class LeastGeneration(pf.Problem):
    ...     def define(self, model):
    ...         self.formulation.add_power_flow(model)
    ...         model.minimize(model.network.base_mva * cp.sum(model.pg))
    >>> round(LeastGeneration("pglib_opf_case5_pjm", pf.DC()).solve().objective)
    1000
    """

    network: Network = attrs.field(converter=load)
    formulation: Formulation = attrs.field(default=ACPolar(), converter=as_formulation)
    bounds: Bounds | None = attrs.field(default=None, kw_only=True)

    if TYPE_CHECKING:  # see `problems.own_options`
        _subclass_marker = cast(Any, None)

        def _is_base_of(self, other: Self, /) -> None: ...

    def define(self, model: Model) -> None:
        """Add the variables, the formulation's power flow, any further constraints and the objective to the model.

        This is the hook that a subclass writes. It runs once for each model that an engine builds, in any
        formulation, and it must state the same problem each time.

        Parameters
        ----------
        model : Model
            An empty model. Take all sizes and limits from `model.network`.

        Examples
        --------
        >>> import powerforms as pf
        >>> class CappedOPF(pf.OPF):
        ...     def define(self, model):
        ...         super().define(model)
        ...         model.add("cap", model.pg[4] <= 4.0)  # per unit
        >>> "cap" in CappedOPF("pglib_opf_case5_pjm").build().constraints
        True
        """
        raise MissingHook(self, "the hook define(model)")

    def posed_network(self) -> Network:
        """Return the grid with the limits and costs that this problem gives it.

        A subclass overrides this hook to change the data before `define` runs.

        Returns
        -------
        Network
            The grid that `define` sees as `model.network`. By default it is the problem's own.

        Examples
        --------
        >>> import powerforms as pf
        >>> float(pf.CAP("pglib_opf_case5_pjm", vm_max=1.02).posed_network().buses.vm_max.max())
        1.02
        """
        return self.network

    def build(self) -> Model:
        """Build a new model of the problem, to inspect it or to extend it before `solve(model=...)`.

        Where buses may be split, its network has a second busbar at each, and selector switches for each feeder.

        Returns
        -------
        Model
            The variables, constraints and objective, in the problem's formulation.

        Examples
        --------
        >>> import powerforms as pf
        >>> problem = pf.OPF("pglib_opf_case5_pjm", pf.DC())
        >>> model = problem.build()
        >>> model.add("cap", model.pg[4] <= 4.0)
        >>> problem.solve(model=model).status
        'optimal'
        """
        model = build_model(self, self._model_options(), read_outages, schedule, compat.settings_of_build(self))
        if model.declared.splittable and compat.settings_of_build(self) is None:
            spec = ModelSpec(self)
            notes = model.declared.splittable.notes
            model = Problem.build(exact_statement(spec, spec.declare()).problem)  # type: ignore[arg-type]
            model.declared.notes += notes
            return model
        model.declared.notes += _ignored(self)
        return model

    def solve(
        self,
        *,
        solver: str | None = None,
        time_limit: float | None = None,
        work_limit: float | None = None,
        gap: float = 1e-4,
        model: Model | None = None,
        seed: int = 0,
        workers: int | None = None,
        executor: Any = None,
        solver_options: Mapping[str, Any] | None = None,
        verbose: bool = False,
    ) -> Solution:
        """Solve the problem in its one formulation. `powerforms.certify` gives a plan and a bound together.

        Parameters
        ----------
        solver : {"ipopt", "clarabel", "highs", "scip", "gurobi"}, optional
            Ipopt solves the AC model, and the others a convex one. By default the model decides.
        time_limit : float, optional
            Seconds of wall clock. The AC search over integer variables ends after 60 s by default, and every other
            solve has no limit.
        work_limit : float, optional
            Units of counted work, each about a second on one core. It replaces the default time limit. With one
            worker, the same seed then gives the same result however loaded the machine is.
        gap : float, default 1e-4
            The relative gap at which a mixed-integer convex solve may stop.
        model : Model, optional
            A model from `build` to solve in place of a new one. Its variables are left holding the solution.
        seed : int, default 0
            The seed of the AC search over integer variables.
        workers : int, optional
            The most processes that the AC search uses. The default is one for each core.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where the AC search runs its tasks, in place of local processes.
        solver_options : dict, optional
            Options for the solver, under the solver's own names.
        verbose : bool, default False
            Whether the solver prints its log.

        Returns
        -------
        Solution
            The status, the objective and the tables of buses, generators and branches. An exact formulation gives a
            verified plan, and a relaxation gives a lower bound.

        Examples
        --------
        >>> import powerforms as pf
        >>> solution = pf.OPF("pglib_opf_case5_pjm").solve()
        >>> round(solution.objective), solution.ac_feasible
        (17552, True)
        """
        tuning = Tuning(solver_options, bool(verbose))
        warn_of_no_effect(_ignored(self), stacklevel=2)
        with limited(time_limit, work_limit) as clock:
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

    def _stated_options(self) -> dict[str, Any]:
        """Return the options that a result records: see `results.options`."""
        return stated_options(self)

    def _model_options(self) -> ModelOptions:
        """Return the options that are on the model before `define` runs."""
        return ModelOptions()


def _ignored(problem: Problem) -> list[str]:
    """Return a note for each option and each hook that has no effect."""
    return ignored_options(problem) + ignored_hooks(problem.formulation)


def instantiate(problem: type[Problem] | Problem, network: Any, options: dict[str, Any]) -> Problem:
    """Return a problem made from its class, a grid and options, or the given instance with these options."""
    if isinstance(problem, Problem) and network is None:
        stated = attrs.evolve(problem, **options) if options else problem
    elif isinstance(problem, type) and issubclass(problem, Problem) and network is not None:
        stated = problem(network, **options)
    else:
        raise InputError("give a problem class and a network, such as (powerforms.OTS, net), or a problem object alone")
    warn_of_no_effect(ignored_options(stated), stacklevel=3)
    return stated
