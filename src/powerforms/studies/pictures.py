"""Draw a plan beside the grid as given, which may have to be solved first."""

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
    """Draw the grid with each branch coloured by its loading, and label the actions and the binding limits.

    If the plan has actions, a first panel shows the grid without them. Buses are placed at the source's coordinates
    where it has them.

    Parameters
    ----------
    network : Network, path, str, pandapower net, pypowsybl network or dict
        The grid that the plan was made for, as anything that `powerforms.load` takes.
    solution : Solution
        The plan to draw.
    path : str or path-like, optional
        A file to save the figure in.
    before : Solution, optional
        The result to show in the first panel. By default, the AC-OPF of the grid as given is solved for it.
    state : str, optional
        The period or state to draw, if the result has several.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import powerforms as pf
    >>> grid = pf.load("pglib_opf_case5_pjm")
    >>> figure = pf.plot_grid(grid, pf.OPF(grid).solve())
    """
    given = load(network)
    solution = solution.in_state(state)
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
    """Return whether the result's operating point satisfies the power balance at this network's loads."""
    return solution.ac_feasible and "balance" not in point_of(network, solution).violations(network)
