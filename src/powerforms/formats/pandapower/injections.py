"""State what a plan's levers inject as static generators of a pandapower net."""

from typing import Any

import pandapower
import pandas as pd

_NAME = "powerforms: levers of plan "  # and a number, since a plan may build on the net that an earlier one has left


def add_injections(net: Any, injected: pd.Series) -> None:
    """Add a fixed static generator for each bus. `injected` has the MW + 1j * Mvar by the id of the bus."""
    name = f"{_NAME}{max(_plan_numbers(net), default=0) + 1}"
    for label, power in injected.items():
        bus = int(str(label).split(":")[1])
        pandapower.create_sgen(net, bus, power.real, power.imag, name=name, controllable=False)


def earlier_injections(net: Any) -> list[list[Any]]:
    """Return the elements that `add_injections` has added, as one list for each plan, the latest first."""
    numbers = _plan_numbers(net)
    return [list(numbers.index[numbers == number]) for number in sorted(set(numbers), reverse=True)]


def remove_injections(net: Any, elements: list[Any]) -> None:
    """Remove elements that `earlier_injections` has listed."""
    for table in ("sgen", "res_sgen"):
        net[table] = net[table].drop(elements, errors="ignore")


def _plan_numbers(net: Any) -> pd.Series:
    """Return the number in the name of each static generator that stands for levers."""
    names = net.sgen.get("name", pd.Series(dtype=object)).astype(str)
    return names.str.extract(rf"^{_NAME}(\d+)$", expand=False).dropna().astype(int)
