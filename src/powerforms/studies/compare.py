"""Tabulate results over cases, problems, formulations and load levels."""

import contextlib
import hashlib
import inspect
import itertools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Unpack

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.files import PathLike
from powerforms.building.build import signature
from powerforms.compat import is_built_in
from powerforms.engine.routing import check_gap
from powerforms.errors import InputError
from powerforms.formats.load import NetworkSource, load
from powerforms.formats.powsybl.reader import PowsyblSource
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.base import Formulation, as_formulation
from powerforms.formulations.qc_extreme_point import QCExtremePoint
from powerforms.formulations.soc import SOC
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.network.fingerprint import complete_fingerprint, ordered_fingerprint
from powerforms.network.given import among, looked_up
from powerforms.network.outage_list import outages_in
from powerforms.problems.base import Problem
from powerforms.problems.opf import OPF
from powerforms.problems.option_groups import PricedProblem, SecurableProblem
from powerforms.problems.options import OTSOptions
from powerforms.problems.ots import OTS
from powerforms.results.solution import relative_gap
from powerforms.runtime.clock import DefaultSeconds, limited, time_limit_in_force
from powerforms.runtime.parallel import Pool
from powerforms.runtime.scheduling import Call
from powerforms.runtime.shipping import Shared
from powerforms.studies.cells import Row, failed, run_cells
from powerforms.studies.certify import certify

_NUMBERS = [
    "objective",
    "lower_bound",
    "best_plan",
    "gap",
    "saving",
    "lines_opened",
    "variables",
    "constraints",
    "seconds",
]
# The options that read data which the keys of earlier releases left out, such as tap ranges and switchgear.
_BEYOND_THE_SHORT_KEY = {
    "taps",
    "shunts",
    "splittable",
    "periods",
    "commitment",
    "corrective_actions",
    "corrective_ramp",
}
_COMPARISON = ["case", "problem", "formulation", "status", *_NUMBERS, "reason"]
_SWEEP = [
    "load_factor",
    "status",
    "all_closed",
    "objective",
    "saving",
    "lower_bound",
    "gap",
    "lines_opened",
    "open_branches",
    "seconds",
    "reason",
]


def compare(
    networks: NetworkSource | list[Any] | tuple[NetworkSource, ...],
    problems: Sequence[Callable[..., Problem]] = (OPF,),
    formulations: Sequence[Formulation] = (SOC(), QCExtremePoint()),
    *,
    time_limit: float | None = DefaultSeconds(60),
    work_limit: float | None = None,
    gap: float = 1e-4,
    resume: PathLike | None = None,
    progress: bool = True,
    workers: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """Solve each problem on each grid in each formulation, and tabulate the results.

    Parameters
    ----------
    networks : source or list of sources
        The grids, each as anything that `powerforms.load` takes.
    problems : list of classes, default (OPF,)
        The problems, each a class or a `functools.partial` of one with its options.
    formulations : list of Formulation, default (SOC(), QCExtremePoint())
        The formulations to compare.
    time_limit : float, optional
        Seconds of wall clock for each cell. The default is 60, or no limit if `work_limit` is given.
    work_limit : float, optional
        A limit in units of counted work, each about a second. With one worker, the run then repeats exactly.
    gap : float, default 1e-4
        The relative gap at which a mixed-integer solve may stop.
    resume : path, optional
        A file that keeps the finished cells, so that a later call does not solve them again.
    progress : bool, default True
        Whether to show a progress bar.
    workers : int, optional
        The most processes to use. The default is one for each core.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the tasks, in place of local processes.

    Returns
    -------
    DataFrame
        A row for each case, problem and formulation. `best_plan` is the lowest AC-feasible cost found for the case and
        problem, and `gap` is the distance of `lower_bound` from it. `saving` is that of OTS over all lines closed, in
        the same formulation. A cell that fails has the status "failed" and a `reason`.

    Examples
    --------
    >>> import powerforms as pf
    >>> table = pf.compare("pglib_opf_case5_pjm", formulations=[pf.SOC()], workers=1, progress=False)
    >>> round(float(table.gap.iloc[0]), 3)
    0.145
    """
    time_limit = time_limit_in_force(time_limit, work_limit)
    check_gap(gap)
    formulations = [as_formulation(item) for item in formulations]
    cells: dict[str, Call] = {}
    earlier: dict[str, str] = {}
    planned: list[tuple[Row, str, str]] = []  # the start of a row, its cell, and the cell of the AC plan

    def enter(problem: Problem) -> str:
        """Register the cell that solves a problem, and return its key."""
        key = _entered_key(earlier, problem, _limits_in_key(time_limit, work_limit), gap)
        cells[key] = (_solve, Shared(_itself, problem), time_limit, work_limit, gap)
        return key

    for source in networks if isinstance(networks, list | tuple) else [networks]:
        try:
            network = load(source)
        except InputError as error:
            network, unread = None, failed(error)
        case = network.name if network else _source_label(source)
        for make, formulation in itertools.product(problems, formulations):
            row: Row = {"case": case, "problem": _problem_label(make), "formulation": _formulation_label(formulation)}
            try:
                keys = [enter(make(network, item)) for item in (formulation, ACPolar())] if network else ["", ""]
                planned.append((row if network else row | unread, *keys))  # type: ignore[arg-type]
            except InputError as error:
                planned.append((row | failed(error), "", ""))
    results = run_cells(cells, Pool(executor, workers), resume, progress, earlier)
    rows = [start | results.get(key, {}) for start, key, _ in planned]
    for row, (_, _, plan) in zip(rows, planned, strict=True):
        found = [results[key].get("ac_cost") for _, key, other in planned if other == plan and key]
        costs = [cost for cost in (*found, results.get(plan, {}).get("ac_cost")) if cost is not None]
        row["best_plan"] = min(costs, default=None)
        if costs and row.get("lower_bound") is not None:
            # A bound above a plan is a fault of the formulation, and shows as a negative gap.
            row["gap"] = relative_gap(min(costs), row["lower_bound"]) - relative_gap(row["lower_bound"], min(costs))
    return _frame(rows, _COMPARISON)


def sweep_load(
    network: NetworkSource,
    factors: Iterable[float],
    formulation: Formulation | None = None,
    *,
    time_limit: float | None = DefaultSeconds(60),
    work_limit: float | None = None,
    gap: float = 1e-3,
    resume: PathLike | None = None,
    progress: bool = True,
    workers: int | None = None,
    executor: Any = None,
    **options: Unpack[OTSOptions],
) -> pd.DataFrame:
    """Solve `OTS` with every load scaled by each of several factors.

    Parameters
    ----------
    network : Network, path, str, pandapower net, pypowsybl network or dict
        The grid, as anything that `powerforms.load` takes.
    factors : list of float
        The factors on the load.
    formulation : Formulation, optional
        The one model to solve. By default each plan is certified, as by `certify`.
    time_limit : float, optional
        Seconds of wall clock for each factor. The default is 60, or no limit if `work_limit` is given.
    work_limit : float, optional
        A limit in units of counted work, each about a second. With one worker, the run then repeats exactly.
    gap : float, default 0.001
        The relative gap between a plan and its bound at which to stop.
    resume : path, optional
        A file that keeps the finished cells, so that a later call does not solve them again.
    progress : bool, default True
        Whether to show a progress bar.
    workers : int, optional
        The most processes to use. The default is one for each core.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the tasks, in place of local processes.
    **options
        The options of `OTS`.

    Returns
    -------
    DataFrame
        A row for each factor, with the objective, the bound, the saving and the branches that open.

    Examples
    --------
    >>> import powerforms as pf
    >>> table = pf.sweep_load("pglib_opf_case5_pjm", [0.8, 1.0], pf.DC(), workers=1, progress=False)
    >>> table.load_factor.tolist()
    [0.8, 1.0]
    """
    time_limit = time_limit_in_force(time_limit, work_limit)
    check_gap(gap)
    network, factors = load(network), list(factors)
    problems = [OTS(network.with_load(factor), formulation or ACPolar(), **options) for factor in factors]
    earlier: dict[str, str] = {}
    keys = [
        _entered_key(earlier, problem, _limits_in_key(time_limit, work_limit), gap, formulation is None)
        for problem in problems
    ]
    cells: dict[str, Call] = {
        key: (_solve, Shared(_itself, problem), time_limit, work_limit, gap, formulation is None)
        for key, problem in zip(keys, problems, strict=True)
    }
    results = run_cells(cells, Pool(executor, workers), resume, progress, earlier)
    return _frame([{"load_factor": factor} | results[key] for factor, key in zip(factors, keys, strict=True)], _SWEEP)


def _itself(problem: Problem) -> Problem:
    """Return the problem unchanged. `Shared` needs a function to call on each worker."""
    return problem


def _limits_in_key(time_limit: float | None, work_limit: float | None) -> object:
    """Return the limits as a cell's key states them. Without a work limit, the key is that of earlier releases."""
    return time_limit if work_limit is None else (time_limit, float(work_limit))


def _solve(
    shipped: Shared, time_limit: float | None, work_limit: float | None, gap: float, certified: bool = False
) -> Row:
    """Solve one cell. The work limit is not passed on by name, since a user's `solve` may not take it."""
    problem = shipped.get()
    with limited(time_limit, work_limit) as clock:
        limit = time_limit if work_limit is None else clock.left
        if certified:
            solution = certify(problem, time_limit=limit, gap=gap, workers=1)
        elif problem.formulation.kind == "exact":  # a local solve has no gap to close
            solution = problem.solve(time_limit=limit, workers=1)
        else:
            solution = problem.solve(time_limit=limit, gap=gap, workers=1)
    model = problem.build()
    names = ["status", "objective", "lower_bound", "gap", "all_closed", "saving", "seconds"]
    return {name: getattr(solution, name) for name in names} | {
        "ac_cost": solution.objective if solution.ac_feasible else solution.ac_objective,
        "lines_opened": None if solution.objective is None else len(solution.open_branches),
        "open_branches": " ".join(map(str, solution.open_branches)),
        "variables": sum(variable.size for variable in model.all_variables()),
        "constraints": sum(
            item.args[0].size if hasattr(item, "axis") else item.size for item in model.all_constraints()
        ),
        "reason": " ".join(note for note in solution.notes if note not in problem.network.notes)
        if solution.objective is None
        else "",
    }


def _entered_key(earlier: dict[str, str], problem: Problem, *settings: object) -> str:
    """Return the key of a cell. It changes with any of the data, the options and the source code of a user's classes.

    Where the key that earlier releases gave this cell can be trusted, it is entered in `earlier`.
    """
    short_key = _key(problem, *settings)
    values = [getattr(problem, field.name) for field in attrs.fields(type(problem))]
    items = [item for value in values for item in (value if isinstance(value, list | tuple) else [value])]
    parts = [short_key, *(complete_fingerprint(item) for item in items if isinstance(item, Network))]
    key = hashlib.sha256("\n".join(parts).encode()).hexdigest()[:32]
    if _short_key_suffices(problem):
        earlier[key] = short_key
    return key


def _short_key_suffices(problem: Problem) -> bool:
    """Return whether `_key` covers all the data that this problem reads. A user's own problem may read any."""
    given, kind = problem.network.given, type(problem)
    if not is_built_in(kind) or given.idle or given.storage:
        return False
    for field in attrs.fields(kind):
        if field.name in _BEYOND_THE_SHORT_KEY and repr(getattr(problem, field.name)) != repr(field.default):
            return False
    if given.construction_cost or getattr(problem, "switchable", None) == "switches":
        return False
    return getattr(problem, "security", "none") == "none" or not given.unloaded


def _key(problem: Problem, *settings: object) -> str:
    """Return the key that earlier releases stored. It covers the options, the classes, and only part of the data."""
    parts = [ordered_fingerprint(problem.network), signature(problem), repr(problem.formulation), repr(settings)]
    given = problem.network.given
    if getattr(problem, "objective", None) == "redispatch":
        parts.append(repr([given.dispatch, given.voltage_setpoint]))
    if getattr(problem, "security", "none") != "none":
        parts.append(repr([given.emergency_from, given.emergency_to, given.slacks, sorted(map(str, given.references))]))
        parts += [f"{name}={value!r}" for name, value in _outage_data(problem).items() if value]
    for kind in (*type(problem).__mro__, *type(problem.formulation).__mro__):
        if kind in (PricedProblem, SecurableProblem):  # the signature has their options
            continue
        with contextlib.suppress(OSError, TypeError):
            parts.append(kind.__module__ if is_built_in(kind) else inspect.getsource(kind))
        parts.append(kind.__qualname__)
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:32]


def _outage_data(problem: Problem) -> dict[str, Any]:
    """Return the further data on which a secure result depends, for the key of its cell.

    Each entry is empty where it has no effect, so that such cells keep the keys of earlier releases.
    """
    network, given = problem.network, problem.network.given
    buses, units = network.buses, network.generators
    asked = getattr(problem, "outages", None)
    named = set() if asked is None else {str(entry).strip() for entry in asked}
    try:
        outages = outages_in(network, asked)[0]
    except InputError:  # the cell will fail, and say why
        outages = []
    slack, enforce_q_limits = (getattr(problem, name, None) for name in ("slack", "enforce_q_limits"))
    shared = slack == "shared" or (slack is None and given.shared_slack)
    able = units.q_max > units.q_min
    own_choice = isinstance(network.source, PowsyblSource) and given.regulating is not None  # elsewhere ids tell

    def is_plain(outage: Outage) -> bool:
        """Return whether the outage is that of one whole branch, asked for by its id."""
        by_id = asked is None or isinstance(asked, str) or str(outage.id).strip() in named
        return by_id and outage == Outage(outage.id, outage.branches[:1])

    return {
        "outages": [outage for outage in outages if not is_plain(outage)],
        "fixed units": [given.fixed_units[label] for outage in outages for label in outage.fixed_units],
        "off": units.id[among(given.off, units.id)].tolist(),
        "at load buses": units.id[able & among(given.load_buses, buses.id)[units.bus]].tolist(),
        "not regulating": units.id[own_choice & able & ~among(given.regulating, units.id)].tolist(),
        "voltage limits": [
            (label, limit)
            for stated, normal in ((given.emergency_vm_min, buses.vm_min), (given.emergency_vm_max, buses.vm_max))
            for label, limit, usual in zip(buses.id, looked_up(stated, buses.id, normal).tolist(), normal, strict=True)
            if limit != usual
        ],
        "shared slack": shared and [looked_up(given.slack_weights, units.id, 0.0).tolist()],
        "reactive limits": enforce_q_limits is None and given.enforce_q_limits,
    }


def _source_label(source: Any) -> str:
    """Return the label of a case that could not be read."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "case"


def _problem_label(make: Any) -> str:
    """Return the name of a problem class, with the options of its `functools.partial` if it has any."""
    return _with_settings(getattr(getattr(make, "func", make), "__name__", "problem"), getattr(make, "keywords", {}))


def _formulation_label(formulation: Formulation) -> str:
    """Return the name of a formulation, with the options that differ from their defaults."""
    changed = attrs.asdict(formulation, recurse=False, filter=lambda field, value: value != field.default)
    return _with_settings(type(formulation).__name__, changed)


def _with_settings(name: str, settings: dict[str, Any]) -> str:
    """Return a label such as "OTS(max_open=2)", or the bare name if there are no settings."""
    return f"{name}({', '.join(f'{key}={value}' for key, value in settings.items())})" if settings else name


def _frame(rows: list[Row], columns: list[str]) -> pd.DataFrame:
    """Return the rows as a table with these columns, each of a fixed data type."""
    frame = pd.DataFrame(rows, columns=columns)
    kinds = {
        name: "Int64" if name in ("lines_opened", "variables", "constraints") else np.float64
        for name in (*_NUMBERS, "all_closed")
    }
    frame = frame.astype({name: kind for name, kind in kinds.items() if name in columns})
    for name in {"reason", "open_branches"} & set(columns):
        frame[name] = frame[name].astype("string").fillna("")
    return frame
