"""The picture of a plan, for which the grid as given may have to be solved first."""

from typing import Any

from powerforms.errors import InputError
from powerforms.files import PathLike
from powerforms.formats.choices import as_solved
from powerforms.formats.load import load
from powerforms.problems.opf import OPF
from powerforms.report.grid_plot import draw_plan
from powerforms.solution import Solution


def plot_grid(network: Any, solution: Solution, path: PathLike | None = None, *, before: Solution | None = None) -> Any:
    """Colour each branch by its loading, and mark the plan's actions and the new bridges.

    If there are actions, a first panel shows `before`, by default the AC-OPF of the grid as given. Buses stand at
    the net's coordinates where it has them.
    """
    given = load(network)
    network = as_solved(given, solution)
    if solution.branch.index.tolist() != network.branches.id.tolist():
        raise InputError(f"the result for {solution.case} holds no point of {network.name} to draw")
    acts = solution.open_branches or solution.closed_branches
    return draw_plan(network, solution, (before or OPF(given).solve(time_limit=60)) if acts else None, path)
