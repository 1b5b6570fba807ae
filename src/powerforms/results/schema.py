"""The schema of a result: the name, unit, default and description of each key, and of each column of its tables.

The defaults of `Solution`, its empty tables, its JSON form, the loading of older files and the reference page
docs/results.md all follow from this file. To add a key, add it here and declare its type in `Solution`. Then
regenerate the page with `python tests/results/reference_page.py`.
"""

import enum
import re
import textwrap
from typing import Any, Literal

import attrs

Kind = Literal["text", "number", "count", "flag", "list", "object", "table", "arrays", "states"]


class IfAbsent(enum.Enum):
    """What happens when a stored row lacks a column that has no default."""

    REFUSE = enum.auto()  # the file is not a result
    OMIT = enum.auto()  # the table has no such column


@attrs.frozen
class Column:
    """A column of a result's table.

    Attributes
    ----------
    name, unit, description : str
        The unit is empty if the column has none.
    default : object
        The value for a stored row that lacks the column. A column added after its table was released needs one.
    holds_ids : bool
        Whether the column holds ids and may have gaps, which must not turn integer ids into floats.
    """

    name: str
    unit: str
    description: str
    default: Any = IfAbsent.REFUSE
    holds_ids: bool = False


@attrs.frozen
class Key:
    """A key of a result's JSON form, which is also an attribute of `Solution`.

    Attributes
    ----------
    name, kind, description, unit : str
        The kind says how the value is converted to and from JSON.
    default : object
        The default of a scalar. Tables, lists and objects are empty by default.
    is_required : bool
        Whether every stored result has the key. A file that lacks any other key opens with the default.
    is_derived : bool
        Whether the value is computed from the other keys.
    index : str or None
        What the `id` of a table's row identifies, or None if the rows have no id.
    columns : tuple of Column
        The columns of a table.
    """

    name: str
    kind: Kind
    description: str
    unit: str = ""
    default: Any = None
    is_required: bool = False
    is_derived: bool = False
    index: str | None = None
    columns: tuple[Column, ...] = ()


def _table(name: str, description: str, index: str | None, *columns: Column, is_required: bool = False) -> Key:
    return Key(name, "table", description, index=index, columns=columns, is_required=is_required)


_COST = "as the objective"
_ROW_UNIT = "see `unit`"
_STATE = "The period or state, or null"

_OUTCOME = (
    Key("case", "text", "The name of the grid", is_required=True),
    Key("status", "text", "`optimal` (within the gap), `feasible`, `infeasible` (proven), `unknown` or `interrupted`",
        is_required=True),
    Key("objective", "number", "The objective at the reported point. With periods, it is the sum over time",
        "cost per hour, MW or devices", is_required=True),
    Key("ac_feasible", "flag", "Whether the reported point has passed the AC check", default=False, is_required=True),
    Key("lower_bound", "number", "A bound that is proven for the AC problem as it was posed", _COST, is_required=True),
    Key("restricted_bound", "number", "A bound that holds only under `spanning_tree` or `parallel_together`", _COST,
        is_required=True),
    Key("gap", "number", "(objective - lower_bound) / abs(objective), for an AC-feasible point", is_derived=True),
    Key("all_closed", "number", "With switching: the objective of the grid as given, in the same formulation", _COST,
        is_required=True),
    Key("saving", "number", "all_closed - objective", _COST, is_derived=True),
    Key("ac_objective", "number", "With switching in a convex formulation: what its topology costs in AC. It is null "
        "if no dispatch was found, or if you passed your own `model`", _COST, is_required=True),
    Key("notes", "list", "Sentences on the assumptions that were made, and on anything that went wrong",
        is_required=True),
    Key("note_codes", "list", "The [code](#codes-of-notes) of each note, in the same order", is_derived=True),
    _table(
        "violations", "The diagnosis of a problem without a solution: the limits to relax", "element",
        Column("element", "", "The kind of element"),
        Column("limit", "", "The name of the limit"),
        Column("value", _ROW_UNIT, "The limit as it is"),
        Column("needed", _ROW_UNIT, "The limit that would allow a solution"),
        Column("unit", "", "The unit of both"),
        is_required=True,
    ),
)  # fmt: skip

_STATEMENT = (
    Key("problem", "text", "The name of the problem's class", is_required=True),
    Key("formulation", "text", "The name of the formulation. A certified result has that of its plan",
        is_required=True),
    Key("posed_as", "text", "The built-in problem that was solved: `OPF`, `OTS`, `CAP` or `TNEP`. It is `custom` if "
        "your own code changed the model, and null in the files of earlier releases"),
    Key("options", "object", "Every option of the problem that is not at its default, by its keyword. A lever, a limit "
        "or another object is stored as its repr. The options that a subclass adds are under `subclass`"),
    Key("radial", "flag", "Whether the plan was required to be radial", default=False),
    Key("splittable_stations", "count", "With switching but without `splittable`: how many stations could be split"),
)  # fmt: skip

_OPERATING_POINT = (
    _table(
        "bus", "The voltages, and the nodal prices at the plan's topology", "bus",
        Column("vm_pu", "pu", "Voltage magnitude"),
        Column("va_degree", "degrees", "Voltage angle"),
        Column("lam_p", "cost per MWh", "Nodal price of active power"),
        Column("lam_q", "cost per Mvarh", "Nodal price of reactive power"),
        is_required=True,
    ),
    _table(
        "gen", "The dispatch of the units in service", "unit",
        Column("p_mw", "MW", "Active power, in the source's own sign"),
        Column("q_mvar", "Mvar", "Reactive power, in the source's own sign"),
        is_required=True,
    ),
    _table(
        "branch", "The flows on the branches that are in service or could have been closed", "branch",
        Column("closed", "", "Whether the branch is closed in the plan"),
        Column("p_from_mw", "MW", "Active power into the from end"),
        Column("q_from_mvar", "Mvar", "Reactive power into the from end"),
        Column("p_to_mw", "MW", "Active power into the to end"),
        Column("q_to_mvar", "Mvar", "Reactive power into the to end"),
        Column("loading_percent", "% of the rating", "Loading of the worse end, or null without a rating"),
        is_required=True,
    ),
    _table(
        "limits", "The values of the limits that were given in `limits`", "limited element",
        Column("limit", "", "The name of the limit"),
        Column("value", _ROW_UNIT, "The value in the intact grid"),
        Column("lower", _ROW_UNIT, "The lower limit, or null", default=None),
        Column("upper", _ROW_UNIT, "The upper limit, or null", default=None),
        Column("worst", _ROW_UNIT, "The worst value after a contingency, or null", default=None),
        Column("worst_outage", "", "The contingency that causes it, or null", default=None, holds_ids=True),
        Column("unit", "", "The unit of the values"),
        Column("state", "", _STATE, default=None),
    ),
    Key("limit_statements", "list", "Those [limits](limits.md) as later studies check them: an object for each, with "
        "its `name`, the `states` that it is for, its ranges, and its `terms` by id, or null if it is nonlinear"),
    Key("variables", "arrays", "The values of the variables that your own code named"),
    Key("duals", "arrays", "The dual values of the groups of constraints that your own code named"),
    _table(
        "names", "The source's names for the units, the taps that move and the elements in `remaining`", "element",
        Column("element", "", "`generator`, `branch` or `bus`"),
        Column("name", "", "The name in the source"),
    ),
)  # fmt: skip

_PLAN = (
    Key("open_branches", "list", "The ids of the branches that the plan opens", is_required=True),
    Key("closed_branches", "list", "The ids of the branches that the plan closes"),
    Key("fixed_branches", "list", "The ids of the branches whose status the problem fixes at other than as given"),
    Key("new_bridges", "list", "The ids of the branches whose loss splits the grid only because of the plan"),
    Key("exposed_mw", "number", "The load that the loss of those branches would island", "MW", default=0.0),
    _table(
        "actions", "The switching actions, the most valuable first", "branch or bus",
        Column("action", "", "`open`, `close` or `split`"),
        Column("from_bus", "", "The branch's from bus"),
        Column("to_bus", "", "The branch's to bus"),
        Column("name", "", "The name in the source, or null"),
        Column("worth", _COST, "The rise in the objective if this action alone is undone. It is null if there is then "
               "no feasible point, or if there was no time to find one"),
        Column("state", "", "The period or state, or null if all share the action", default=IfAbsent.OMIT),
    ),
    _table(
        "splits", "The [busbar splits](splitting.md#the-result)", None,
        Column("bus", "", "The bus that is split"),
        Column("new_bus", "", "The id of the new bus"),
        Column("branches", "", "The branches that move to the new bus"),
        Column("gens", "", "The units that move"),
        Column("loads", "", "The loads that move. In a MATPOWER case, a load or a shunt has the number of its bus"),
        Column("shunts", "", "The shunts that move"),
        Column("open_switches", "", "In a node-breaker station: the switches to open, the breakers last", default=[]),
        Column("close_switches", "", "The switches to close before those are opened", default=[]),
    ),
    _table(
        "taps", "The [taps](taps.md) that move", "branch",
        Column("position", "", "The new position, or null for a continuous tap"),
        Column("ratio", "", "The new ratio"),
        Column("shift_degree", "degrees", "The new phase shift"),
    ),
    _table("shunts", "The shunts that are switched", "shunt", Column("step", "", "The new step")),
    _table(
        "redispatch", "With the objective `redispatch`: the moves of the units, the largest first", "unit",
        Column("setpoint_mw", "MW", "The setpoint as given"),
        Column("p_mw", "MW", "The power in the plan"),
        Column("move_mw", "MW", "The difference"),
    ),
    _table(
        "voltage_setpoints", "With the objective `redispatch`: the voltage setpoints that move", "unit",
        Column("setpoint_pu", "pu", "The setpoint as given"),
        Column("vm_pu", "pu", "The voltage in the plan"),
    ),
    _table(
        "levers", "What the levers that were given in `levers` do", "element",
        Column("lever", "", "The name of the lever"),
        Column("value", _ROW_UNIT, "The setting in the plan"),
        Column("given", _ROW_UNIT, "The setting as given"),
        Column("unit", "", "The unit of both"),
        Column("outage", "", "The contingency after which it is applied, or null if it is preventive", default=None,
               holds_ids=True),
        Column("state", "", _STATE, default=None),
    ),
    _table(
        "injections", "With `levers`: all that the plan injects at a bus besides its generators", "bus",
        Column("p_mw", "MW", "Active power"),
        Column("q_mvar", "Mvar", "Reactive power"),
    ),
    _table(
        "devices", "With `CAP`: the buses that get a device", "bus",
        Column("capacitors", "", "The number of capacitors"),
        Column("inductors", "", "The number of inductors"),
        Column("q_mvar", "Mvar", "The reactive power that they inject"),
        is_required=True,
    ),
    _table(
        "steps", "The [actions in their order](report.md#steps), if the steps were asked for", "switched element",
        Column("step", "", "The place in the order, from 1"),
        Column("action", "", "The kind of action"),
        Column("loading_percent", "% of the rating", "The worst loading just after the step"),
        Column("loading_branch", "", "The branch that has it", holds_ids=True),
        Column("vm_min_pu", "pu", "The lowest voltage just after the step"),
        Column("vm_max_pu", "pu", "The highest voltage just after the step"),
        Column("angle_degree", "degrees", "The angle across the open breaker"),
        Column("objective", _COST, "The objective once the grid is redispatched"),
        Column("breaks_limits", "", "Whether the step has no power flow, or breaks the short-term limits"),
    ),
    Key("steps_state", "text", "The period in which those steps are taken"),
)  # fmt: skip

_SECURITY = (
    Key("security", "text", "The [level](security.md) that the plan holds", default="none"),
    Key("outages_checked", "count", "How many contingencies were checked"),
    _table(
        "outages_passed_over", "The contingencies that were skipped", "contingency",
        Column("reason", "", "Why it was skipped"),
    ),
    Key("unrated_branches", "count", "How many branches have no rating after a contingency"),
    Key("slack", "text", "The [response](outages.md#the-response) to a contingency: `single` or `shared`"),
    Key("slack_units", "list", "The ids of the units of a single slack"),
    Key("enforce_q_limits", "flag", "Whether reactive limits hold after a contingency", default=False),
    Key("units_off", "list", "The ids of the units that hold no voltage and take no share after a contingency, and of "
        "the units and stores that `commitment` stops"),
    Key("outages_violated_before", "count", "How many contingencies break a limit in the baseline"),
    Key("violation_mva", "number", "With `best-effort`: the sum of what is still beyond the limits", "MVA"),
    Key("violation_cost", "number", "With `best-effort`: the price of that in the objective", "objective per MVA"),
    _table(
        "remaining", "The limits that are [still broken](outages.md#the-table-of-violations), the worst first", None,
        Column("outage", "", "The contingency"),
        Column("element", "", "The element whose limit is broken", holds_ids=True),
        Column("limit", "", "The name of the limit, or `power flow` if none was found"),
        Column("value", _ROW_UNIT, "The value after the contingency"),
        Column("allowed", _ROW_UNIT, "The limit"),
        Column("unit", "", "The unit of both"),
        Column("state", "", _STATE),
    ),
    _table(
        "remedies", "The [corrective actions](remedies.md#the-result) for each contingency that needs any",
        "contingency",
        Column("open_branches", "", "The ids of the branches to open"),
        Column("closed_branches", "", "The ids of the branches to close"),
        Column("splits", "", "Rows as in `splits`"),
        Column("taps", "", "Rows as in `taps`"),
        Column("redispatch", "", "Rows with the `id` of a unit and its `move_mw`, the largest first"),
        Column("state", "", _STATE),
        Column("levers", "", "Rows as in `levers`, with the `move` from the plan's setting and its `injections`",
               default=[]),
    ),
    Key("short_term_factor", "number", "With corrective actions: the factor on the ratings until they are applied"),
)  # fmt: skip

_PERIODS = (
    Key("states", "states", "The tables of each period or [state](extending.md#several-states), by its name"),
    _table(
        "periods", "The [periods](periods.md#the-result), in their order", "period's name in `states`",
        Column("hours", "h", "The length of the period"),
        Column("load_mw", "MW", "The total fixed load"),
        Column("cost", _COST, "The period's part of the objective, without openings, tap steps, levers and violations"),
    ),
    _table(
        "storage", "A row for each store and period. A store also has a row in `gen`", "store",
        Column("p_mw", "MW", "The active power drawn"),
        Column("q_mvar", "Mvar", "The reactive power drawn"),
        Column("charge_mw", "MW", "The charging power"),
        Column("discharge_mw", "MW", "The discharging power"),
        Column("start_mwh", "MWh", "The energy at the start of the period"),
        Column("energy_mwh", "MWh", "The energy at its end"),
        Column("soc_percent", "% of the capacity", "The state of charge at its end"),
        Column("state", "", "The period"),
    ),
    _table(
        "loads", "The powers that a period sets for loads, and for units that are not dispatched", "load or unit",
        Column("p_mw", "MW", "Active power"),
        Column("q_mvar", "Mvar", "Reactive power"),
    ),
    _table(
        "offers", "The limits and prices that a period sets. They are null where the source's own hold", "unit",
        Column("min_p_mw", "MW", "The lower limit"),
        Column("max_p_mw", "MW", "The upper limit"),
        Column("price", "cost per MWh", "The price"),
    ),
)  # fmt: skip

_RUN = (
    Key("seconds", "number", "The time on the wall clock", "s", default=0.0, is_required=True),
    Key("history", "list", "`[seconds, objective, lower_bound]` at each change", is_required=True),
    Key("statistics", "object", "What the methods contributed. `heuristics` and `bounding` map the name of each method "
        "to its `calls`, `seconds`, `improvements` and `gain`"),
)  # fmt: skip

SECTIONS = {
    "The outcome": _OUTCOME,
    "The problem": _STATEMENT,
    "The operating point": _OPERATING_POINT,
    "The plan": _PLAN,
    "Security": _SECURITY,
    "Periods and states": _PERIODS,
    "The run": _RUN,
}
KEYS = {key.name: key for keys in SECTIONS.values() for key in keys}
TABLES = {name: key for name, key in KEYS.items() if key.kind == "table"}

_PYTHON_TYPES: dict[Kind, str] = {
    "text": "str",
    "number": "float",
    "count": "int",
    "flag": "bool",
    "list": "list",
    "object": "dict",
    "table": "pandas.DataFrame",
    "arrays": "dict of numpy.ndarray",
    "states": "dict",
}


def attributes_for_docstring() -> str:
    """Return the section Attributes of the docstring of `Solution`."""
    entries = []
    for key in KEYS.values():
        text = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", key.description)  # the words of a link, without its target
        unit = f" ({key.unit})" if key.unit else ""
        entries.append(f"{key.name} : {_PYTHON_TYPES[key.kind]}{unit}")
        entries += textwrap.wrap(f"{text}.", 110, initial_indent="    ", subsequent_indent="    ")
    return "\n".join(entries)
