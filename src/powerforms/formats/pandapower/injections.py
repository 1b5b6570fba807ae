"""State what a plan's levers inject as static generators of a pandapower net."""

from typing import Any

import pandapower
import pandas as pd

from powerforms.errors import some
from powerforms.formats.pandapower.columns import marked
from powerforms.network.caveats import EARLIER_LEVERS

_NAME = "powerforms: levers of plan "  # and a number, since a plan may build on the net that an earlier one has left


def add_injections(net: Any, injected: pd.Series) -> None:
    """Add a fixed static generator for each bus. `injected` has the MW + 1j * Mvar by the id of the bus."""
    name = f"{_NAME}{max(_plan_numbers(net), default=0) + 1}"
    if len(injected):
        # pandapower casts these columns to bool as it adds a row, which would turn each missing value into True.
        for column in ("controllable", "reactive_capability_curve"):
            net.sgen[column] = marked(net.sgen, column)
    for label, power in injected.items():
        bus = int(str(label).split(":")[1])
        # A short-circuit study would demand the rating of a current source.
        pandapower.create_sgen(net, bus, power.real, power.imag, name=name, controllable=False, current_source=False)


def notes_on_injections(net: Any) -> list[str]:
    """Return a note if the net holds what the levers of an earlier plan inject."""
    in_service = net.sgen.index[marked(net.sgen, "in_service")]
    ids = [f"sgen:{index}" for index in _plan_numbers(net).index if index in in_service]
    return [f"{EARLIER_LEVERS}: {some(ids)}."] if ids else []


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
