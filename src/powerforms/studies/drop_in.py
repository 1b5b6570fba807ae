"""Drop-in calls for pandapower scripts."""

import warnings
from collections.abc import Mapping
from typing import Any, Unpack

import attrs
from pandapower.auxiliary import OPFNotConverged

from powerforms.basics.notes import as_notes
from powerforms.errors import InputError
from powerforms.formats.load import FlowLimit, check_flow_limit, is_pandapower_net
from powerforms.formats.pandapower import writer
from powerforms.formats.pandapower.keywords import OptimalPowerFlowKeywords
from powerforms.formats.pandapower.options import model_options, split_keywords, without_effect
from powerforms.formats.pandapower.profiles import profiles_with_options
from powerforms.formats.pandapower.reader import read_pandapower
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.base import Formulation
from powerforms.formulations.dc import TappedDC
from powerforms.network.data import Network
from powerforms.problems.opf import OPF
from powerforms.problems.options import OPFOptions, OTSOptions
from powerforms.problems.ots import OTS
from powerforms.results.solution import Solution
from powerforms.runtime.clock import DefaultSeconds, limited
from powerforms.studies.certify import certify
from powerforms.studies.diagnose import explained

_FLOW_LIMITS = {0: "power", 2: "current"}  # by OPF_FLOW_LIM
_DEFAULT_GAP = 1e-3


class _OPFKeywords(OPFOptions, OptimalPowerFlowKeywords, total=False):
    """The options of `OPF`, and pandapower's keywords."""


class _OTSKeywords(OTSOptions, OptimalPowerFlowKeywords, total=False):
    """The options of `OTS`, and pandapower's keywords."""


def runopp(
    net: Any,
    formulation: Formulation | None = None,
    *,
    flow_limit: FlowLimit = "current",
    solver: str | None = None,
    time_limit: float | None = None,
    work_limit: float | None = None,
    raise_on_failure: bool = False,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
    **options: Unpack[_OPFKeywords],
) -> Solution:
    """Solve the AC-OPF of a pandapower net, and fill its `res_*` tables and `res_cost`. Nothing else changes.

    Without an AC-feasible point, as with a relaxation, the tables hold NaN and `net.OPF_converged` is False.

    Parameters
    ----------
    net : pandapower net
        The grid, with its limits and costs.
    formulation : Formulation, optional
        The model of the power flow. The default is `ACPolar()`.
    flow_limit : {"current", "power"}, default "current"
        Whether a limit on a branch's current is kept as such, or taken as a limit on apparent power.
    solver : str, optional
        The solver, as in `Problem.solve`.
    time_limit : float, optional
        Seconds of wall clock. The default is that of `Problem.solve`.
    work_limit : float, optional
        A limit in units of counted work, each about a second. With one worker, the run then repeats exactly.
    raise_on_failure : bool, default False
        Whether to raise pandapower's `OPFNotConverged` if there is no solution. Otherwise a warning has the diagnosis.
    solver_options : dict, optional
        Options for the solver, under the solver's own names.
    verbose : bool, default False
        Whether the solver prints its log.
    **options
        The options of `OPF`, and the keywords of pandapower's `runopp`. A keyword that has no effect here, such as
        `init`, gives a warning and a note.

    Returns
    -------
    Solution
        The full result, of which the net's tables hold a part.

    Examples
    --------
    >>> import pandapower.networks
    >>> import powerforms as pf
    >>> net = pandapower.networks.case9()
    >>> pf.runopp(net).ac_feasible, net.OPF_converged
    (True, True)
    """
    if isinstance(formulation, bool):  # pandapower's second argument
        formulation, verbose = None, formulation
    with limited(time_limit, work_limit) as clock:
        call = _Call.of("runopp", net, flow_limit, OPF, options)
        problem = OPF(call.network, formulation or ACPolar(), **call.problem_options)
        return call.reported(
            explained(problem, clock, solver=solver, solver_options=solver_options, verbose=verbose), raise_on_failure
        )


def rundcopp(
    net: Any,
    verbose: bool = False,
    *,
    solver: str | None = None,
    time_limit: float | None = None,
    work_limit: float | None = None,
    raise_on_failure: bool = False,
    solver_options: Mapping[str, Any] | None = None,
    **options: Unpack[_OPFKeywords],
) -> Solution:
    """Solve the DC-OPF of a pandapower net in pandapower's DC model, and fill its `res_*` tables.

    The tables hold the flows of that model, which are not an AC power flow.

    Parameters
    ----------
    net : pandapower net
        The grid, with its limits and costs.
    verbose, solver, time_limit, work_limit, raise_on_failure, solver_options
        As in `runopp`.
    **options
        The options of `OPF`, and the keywords of pandapower's `rundcopp`.

    Returns
    -------
    Solution
        The full result, of which the net's tables hold a part.

    Examples
    --------
    >>> import pandapower.networks
    >>> import powerforms as pf
    >>> net = pandapower.networks.case9()
    >>> pf.rundcopp(net).status
    'optimal'
    """
    keywords = {"switch_rx_ratio": 0.5, "voltage_depend_loads": False, **options}  # pandapower's defaults here
    call = _Call.of("rundcopp", net, "power", OPF, keywords)
    problem = OPF(call.network, TappedDC(), **call.problem_options)
    with limited(time_limit, work_limit) as clock:
        solution = problem.solve(solver=solver, time_limit=clock.left, solver_options=solver_options, verbose=verbose)
    return call.reported(solution, raise_on_failure)


def runots(
    net: Any,
    formulation: Formulation | None = None,
    *,
    flow_limit: FlowLimit = "current",
    solver: str | None = None,
    time_limit: float | None = DefaultSeconds(60),
    work_limit: float | None = None,
    gap: float = _DEFAULT_GAP,
    workers: int | None = None,
    executor: Any = None,
    raise_on_failure: bool = False,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
    **options: Unpack[_OTSKeywords],
) -> Solution:
    """Optimise the topology and the dispatch of a pandapower net, and fill its `res_*` tables.

    The tables hold the state with the plan carried out. The net's own lines stay as they are until `apply_plan`.

    Parameters
    ----------
    net : pandapower net
        The grid, with its limits and costs.
    formulation : Formulation, optional
        The one model to solve. Without it and without `solver`, the plan is certified, as by `certify`.
    flow_limit, solver, raise_on_failure, solver_options, verbose
        As in `runopp`.
    time_limit : float, optional
        Seconds of wall clock. The default is 60, or no limit if `work_limit` is given.
    work_limit : float, optional
        A limit in units of counted work, each about a second. With one worker, the run then repeats exactly.
    gap : float, default 0.001
        The relative gap between the plan and the bound at which to stop.
    workers : int, optional
        The most processes to use. The default is one for each core.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the tasks, in place of local processes.
    **options
        The options of `OTS`, and the keywords of pandapower's `runopp`.

    Returns
    -------
    Solution
        The plan, with its actions and any bound.

    Examples
    --------
    >>> import pandapower.networks
    >>> import powerforms as pf
    >>> net = pandapower.networks.case9()
    >>> pf.runots(net, max_open=1, work_limit=1, workers=1).ac_feasible
    True
    """
    with limited(time_limit, work_limit) as clock:
        call = _Call.of("runots", net, flow_limit, OTS, options)
        problem = OTS(call.network, formulation or ACPolar(), **call.problem_options)
        settings = {
            "gap": gap,
            "workers": workers,
            "executor": executor,
            "solver_options": solver_options,
            "verbose": verbose,
        }
        if formulation is None and solver is None:
            return call.reported(certify(problem, time_limit=clock.left, **settings), raise_on_failure)
        if problem.formulation.kind == "exact" and gap == _DEFAULT_GAP:
            del settings["gap"]  # it has no effect there, and only a gap that the user gave deserves a warning
        return call.reported(explained(problem, clock, solver=solver, **settings), raise_on_failure)


@attrs.frozen(eq=False)
class _Call:
    """One drop-in call: the user's net, the network read from it, and the keywords sorted by their purpose."""

    net: Any
    network: Network
    keywords: dict[str, Any]  # pandapower's keywords that affect how the net is read
    problem_options: dict[str, Any]
    notes: list[str]  # on the keywords that have no effect

    @classmethod
    def of(cls, function: str, net: Any, flow_limit: str, problem: type, options: Mapping[str, Any]) -> "_Call":
        """Validate the arguments of `function`, read the net, and warn of keywords that have no effect."""
        if not is_pandapower_net(net):
            raise InputError(f"expected a pandapower net, not {type(net).__name__}; other sources go to OPF or OTS")
        check_flow_limit(flow_limit)
        names = attrs.fields_dict(problem).keys() - {"network", "formulation"}
        ours, keywords = split_keywords(options, {*names, "OPF_FLOW_LIM"}, function)
        notes = as_notes(_notes_on_keywords(function, flow_limit, options, ours), "no_effect")
        if (code := ours.pop("OPF_FLOW_LIM", None)) is not None and function != "rundcopp":
            if code not in _FLOW_LIMITS:
                raise InputError(f"OPF_FLOW_LIM={code!r} is not modelled: 0 limits apparent power, and 2 current")
            flow_limit = _FLOW_LIMITS[code]
        keywords["dc"] = function == "rundcopp"
        network = read_pandapower(net, flow_limit, keywords)
        if is_pandapower_net(ours.get("periods")) and keywords.keys() & {"enforce_p_lims", "enforce_q_lims"}:
            ours["periods"] = profiles_with_options(ours["periods"], None, keywords)
        for note in notes:
            warnings.warn(note, stacklevel=3)
        return cls(net, network, keywords, ours, notes)

    def reported(self, solution: Solution, raise_on_failure: bool) -> Solution:
        """Write the solution into the net's result tables and return it. Raise or warn if it has no objective."""
        if self.notes:
            solution = attrs.evolve(solution, notes=[*solution.notes, *self.notes])
        if solution.ac_feasible or (self.keywords["dc"] and solution.objective is not None):
            writer.write_results(self.net, self.network, solution, model_options(self.net, self.keywords))
        else:
            writer.write_no_results(self.net)
        if solution.objective is None and raise_on_failure:
            error = OPFNotConverged(f"no solution:\n{solution}")
            error.solution = solution
            raise error
        if solution.objective is None:
            warnings.warn(f"no solution:\n{solution}", stacklevel=3)
        return solution


def _notes_on_keywords(function: str, flow_limit: str, options: Mapping[str, Any], ours: dict[str, Any]) -> list[str]:
    """Return a note for each kind of keyword in `options` that has no effect. `ours` are the problem's options."""
    notes = []
    if idle := without_effect({key: value for key, value in options.items() if key not in ours}):
        notes.append(
            f"These keywords have no effect in {function}, since they only tune pandapower's own solver: "
            f"{', '.join(idle)}."
        )
    code = options.get("OPF_FLOW_LIM")
    if code is not None and function == "rundcopp":
        notes.append("OPF_FLOW_LIM has no effect in rundcopp, which always limits active power.")
    elif code == 2 and flow_limit == "power":
        notes.append("flow_limit='power' has no effect, since OPF_FLOW_LIM=2 overrides it and limits current.")
    if options.get("distributed_slack") and options.get("security", "none") == "none":
        notes.append("distributed_slack has no effect without security: it only shares the imbalance after an outage.")
    return notes
