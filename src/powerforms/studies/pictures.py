"""The picture of a plan, for which the grid as given may have to be solved first."""

from typing import Any

from powerforms.basics.files import PathLike
from powerforms.errors import InputError
from powerforms.formats.choices import as_solved
from powerforms.formats.load import load
from powerforms.network.data import Network
from powerforms.network.periods import with_period
from powerforms.presentation.grid_plot import draw_plan
from powerforms.results.actions import every_action
from powerforms.results.solution import Solution
from powerforms.results.tables import point_of
from powerforms.studies.before_and_after import unsecured


def plot_grid(
    network: Any,
    solution: Solution,
    path: PathLike | None = None,
    *,
    before: Solution | None = None,
    state: str | None = None,
) -> Any:
    """Colour each branch by its loading, and label the plan's actions and the limits that bind.

    If there are actions, a first panel shows `before`, by default the AC-OPF of the grid as given. Buses stand at
    the net's coordinates where it has them. `state` picks one of a result's several states.
    """
    given, solution = load(network), solution.in_state(state)
    network = as_solved(given, solution)
    if set(solution.branch.index) != set(network.branches.id):
        raise InputError(f"the result for {solution.case} holds no point of {network.name} to draw")
    if not (solution.closed_branches or len(solution.injections) or every_action(network, solution)):
        return draw_plan(network, solution, None, path)
    if before is not None:
        return draw_plan(network, solution, before.in_state(state) if state in before.states else before, path)
    given = with_period(given, solution.loads, solution.offers)
    if state and not _is_power_flow(network, solution):  # the grid as given would be drawn at other loads
        return draw_plan(network, solution, None, path)
    before = unsecured(given, solution).solve(time_limit=60)
    return draw_plan(network, solution, before, path)


def _is_power_flow(network: Network, solution: Solution) -> bool:
    return solution.ac_feasible and "balance" not in point_of(network, solution).violations(network)
