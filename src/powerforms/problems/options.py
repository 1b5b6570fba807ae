"""The types of the built-in problems' options, for a user's type checker.

A type checker takes the type of a constructor's argument from the field's converter, so each converter here states what
a user may pass. The dictionaries give the same types to functions that hand their `**options` on to a problem.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict, cast

from powerforms.basics import validators
from powerforms.basics.files import PathLike
from powerforms.basics.inputs import Costs, Count, IdsOrAll, IdsOrSwitches, Items, Number, Outages, Table
from powerforms.errors import InputError
from powerforms.formats.cost_lists import Prices, read_costs
from powerforms.formats.outage_lists import read_outages
from powerforms.formats.period_tables import read_periods
from powerforms.levers.base import Lever
from powerforms.limits.base import Limit
from powerforms.model.bounds import Bounds
from powerforms.model.declarations import Level
from powerforms.network.contingency import Contingency
from powerforms.network.given import Id
from powerforms.network.periods import Periods
from powerforms.powerflow.rules import Slack

Objective = Literal["cost", "losses", "redispatch"]
PeriodsInput = PathLike | Items[Number] | Table | Mapping[Any, Any] | Periods
Selection = tuple[Id, ...] | Literal["all"] | None


class SecurityOptions(TypedDict, total=False):
    """The options that every built-in problem has."""

    bounds: Bounds | None
    security: Level
    outages: Outages | Contingency | None
    emergency_factor: Number
    enforce_q_limits: bool | None
    slack: Slack | None
    violation_cost: Number | None
    corrective_actions: Count | None
    corrective_ramp: Number
    short_term_factor: Number
    levers: Sequence[Lever] | Lever | None
    limits: Sequence[Limit] | Limit | None


class OPFOptions(SecurityOptions, total=False):
    """The options of `OPF`."""

    objective: Objective
    costs: Costs | None
    taps: IdsOrAll | None
    shunts: IdsOrAll | None
    tap_cost: Number
    periods: PeriodsInput | None
    hours: Number | Items[Number] | None
    ramp: Number | None
    commitment: bool
    final_soc: Number | Literal["initial"] | None


class SwitchingOptions(OPFOptions, total=False):
    """The options of `OTS` other than `max_open`, which `sweep_actions` varies."""

    switchable: IdsOrSwitches | None
    open_cost: Number
    parallel_together: bool
    spanning_tree: bool
    closable: IdsOrAll | None
    max_actions: Count | None
    radial: bool
    splittable: IdsOrAll | None
    max_splits: Count | None
    max_changes: Count | None


class OTSOptions(SwitchingOptions, total=False):
    """The options of `OTS`."""

    max_open: Count | None


class BuiltInOptions(OTSOptions, total=False):
    """The options of all built-in problems together."""

    vm_min: Number
    vm_max: Number
    device_size: Number
    candidates: Mapping[Any, Number] | None


# The first four converters change no value, because resume files identify a problem by the text of its options. They
# only tell a type checker that NumPy's numbers are welcome.


def as_number(value: Number) -> float:
    """Accept a Python or NumPy number."""
    return cast(float, value)


def as_optional_number(value: Number | None) -> float | None:
    """Accept a Python or NumPy number, or None."""
    return cast(float | None, value)


def as_count(value: Count | None) -> int | None:
    """Accept a Python or NumPy integer, or None."""
    return cast(int | None, value)


def as_final_soc(value: Number | Literal["initial"] | None) -> float | Literal["initial"] | None:
    """Accept a share of the capacity, "initial" or None."""
    return cast(float | None, value)


def as_branches(value: IdsOrAll | None) -> Selection:
    """Convert the ids of branches or shunts to a sorted tuple. Keep "all" and None."""
    return validators.ids_or_all(value)


def as_switchable(value: IdsOrSwitches | None) -> tuple[Id, ...] | Literal["switches"] | None:
    """Convert the ids of branches to a sorted tuple. Keep "switches" and None."""
    return validators.ids_or_switches(value)


def as_buses(value: IdsOrAll | None) -> Selection:
    """Convert the ids of buses to a sorted tuple. Keep "all" and None."""
    return validators.buses_or_all(value)


def as_outages(value: Outages | Contingency | None) -> str | tuple[Any, ...] | None:
    """Read a list of contingencies, from a file if need be."""
    return read_outages(value)


def as_prices(value: Costs | None) -> Prices | None:
    """Read the prices of generators, from a file if need be."""
    return read_costs(value)


def as_periods(value: PeriodsInput | None) -> Periods | None:
    """Read a table of periods, from a file if need be."""
    return read_periods(value)


def as_levers(value: Sequence[Lever] | Lever | None) -> tuple[Lever, ...]:
    """Convert one lever, a list of them or None to a tuple."""
    return _instances(value, Lever, "levers")


def as_limits(value: Sequence[Limit] | Limit | None) -> tuple[Limit, ...]:
    """Convert one limit, a list of them or None to a tuple."""
    return _instances(value, Limit, "limits")


def _instances(value: Any, kind: type, option: str) -> tuple[Any, ...]:
    if value is None:
        return ()
    items = tuple(value) if isinstance(value, list | tuple) else (value,)
    for item in items:
        if not isinstance(item, kind):
            raise InputError(f"{option} is a list of powerforms.{kind.__name__} objects, and {item!r} is not one")
    return items
