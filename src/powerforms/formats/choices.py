"""Take into a network the branches that it was read without: those out of service, and switches between buses."""

from collections.abc import Iterable
from typing import Any

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some
from powerforms.network.choices import anchored
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.network.shapes import Radial
from powerforms.results.solution import Solution


def closable_ids(network: Network, closable: Any, switchable: Any = None, reviving: bool = False) -> list[Id]:
    """Those named, or for "all" those out of service. `reviving` counts those that lead to buses now left out."""
    given = network.given
    if closable == "all":
        allowed = [label for label in given.out_of_service if reviving or label not in given.reviving]
        return [label for label in allowed if switchable != "switches" or label in given.with_switch]
    known = {
        str(label).strip(): label for label in (*given.out_of_service, *given.construction_cost, *given.open_couplers)
    }
    if unknown := [label for label in closable or () if str(label).strip() not in known]:
        raise InputError(f"{network.name} has no branch {some(unknown)} that is out of service and could be closed")
    return [known[str(label).strip()] for label in closable or ()]


def with_choices(network: Network, closable: Iterable[Id], switchable: Any = None, radial: bool = False) -> Network:
    """The network with these branches in it, open as given, and with `switchable` switches apart from their buses."""
    present = set(map(str, network.branches.id))
    wanted = {*closable, *network.given.open}
    named = {str(label).strip() for label in (() if isinstance(switchable, str) else switchable or ())}
    couplers = {str(label) for label in network.given.closed_couplers if str(label).strip() in named}
    fixed = set(map(str, network.branches.id[~network.branches.switchable]))
    if wanted - network.given.open or couplers - (present - fixed):
        if network.source is None:
            raise InputError(f"{network.name} has lost the source that holds its other branches: load it again")
        return anchored(network.source.widened(network, wanted, couplers), radial)
    return anchored(network, radial) if radial and not network.given.radial else network


def check_radial(network: Network, free: Array) -> None:
    """`free` is true at the branches that may open."""
    if len(stuck := network.branches.id[Radial(network).on_loops(network.closed_as_given & ~free)]):
        raise InputError(
            f"{network.name} cannot be made radial: {some(stuck)} may not open, and form a loop or join two sources"
        )


def as_solved(network: Network, solution: Solution) -> Network:
    """The network with the branches that the solution had to choose from."""
    table, opened, present = solution.branch, set(solution.open_branches), set(network.branches.id)
    left_open = [label for label, closed in table.closed.items() if not closed and label not in opened]
    try:
        closable = closable_ids(network, [*left_open, *solution.closed_branches])
    except InputError as error:
        raise InputError(f"the result for {solution.case} does not fit: {error}") from None
    couplers = [label for label in table.index if label in opened or label not in present]
    return with_choices(network, closable, couplers)
