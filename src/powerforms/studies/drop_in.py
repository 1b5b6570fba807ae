"""Drop-in calls for pandapower scripts."""

import warnings
from typing import Any

from powerforms.clock import Clock
from powerforms.errors import InputError
from powerforms.formats.load import FlowLimit, is_pandapower_net, load
from powerforms.formats.pandapower import writer as output
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.base import Formulation
from powerforms.network.data import Network
from powerforms.problems.opf import OPF
from powerforms.problems.ots import OTS
from powerforms.solution import Solution
from powerforms.solution_tables import balanced_point, point_of
from powerforms.studies.certify import certify
from powerforms.studies.diagnose import explained


def runopp(
    net: Any,
    formulation: Formulation | None = None,
    *,
    flow_limit: FlowLimit = "current",
    solver: str | None = None,
    time_limit: float | None = None,
    **options: Any,
) -> Solution:
    """Solve the AC-OPF of a pandapower net, and fill its `res_*` tables and `res_cost`. Nothing else changes.

    Without an AC-feasible point, as with a relaxation, the tables hold NaN and `net.OPF_converged` is false. If
    there is no solution at all, a warning carries the diagnosis. `options` go to `OPF`.
    """
    clock, network = Clock(time_limit), _read(net, flow_limit)
    problem = OPF(network, formulation or ACPolar(), **options)
    return _reported(net, network, explained(problem, clock, solver=solver))


def runots(
    net: Any,
    formulation: Formulation | None = None,
    *,
    flow_limit: FlowLimit = "current",
    solver: str | None = None,
    time_limit: float | None = 60,
    gap: float = 1e-3,
    workers: int | None = None,
    executor: Any = None,
    **options: Any,
) -> Solution:
    """Like `runopp`, for switching: certify a plan, or solve the one model of `formulation`.

    The results are those with the plan's lines open. The net's own lines stay as they are until `apply_plan`.
    `options` go to `OTS`.
    """
    clock, network = Clock(time_limit), _read(net, flow_limit)
    problem, settings = (
        OTS(network, formulation or ACPolar(), **options),
        {"gap": gap, "workers": workers, "executor": executor},
    )
    if formulation is None and solver is None:
        return _reported(net, network, certify(problem, time_limit=clock.left, **settings))
    return _reported(net, network, explained(problem, clock, solver=solver, **settings))


def apply_plan(net: Any, solution: Solution) -> None:
    """Change the net so that `pandapower.runpp` reproduces the solution.

    Opened branches go out of service, setpoints are set, and placed devices become shunts. A solution that is not
    AC-feasible, or does not fit this net, is refused before anything changes.
    """
    balanced_point(_read(net, "current"), solution)
    output.write_setpoints(net, solution)


def _read(net: Any, flow_limit: FlowLimit) -> Network:
    if not is_pandapower_net(net):
        raise InputError(f"expected a pandapower net, not {type(net).__name__}; other sources go to OPF or OTS")
    return load(net, flow_limit=flow_limit)


def _reported(net: Any, network: Network, solution: Solution) -> Solution:
    if solution.ac_feasible:
        output.write_results(net, network, point_of(network, solution), solution)
    else:
        output.write_no_results(net)
    if solution.objective is None:
        warnings.warn(f"no solution:\n{solution}", stacklevel=3)
    return solution
