"""What a solve returns, and its JSON form."""

import datetime
import json
import math
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.basics.files import PathLike, read_text, write_atomically
from powerforms.errors import InputError, some
from powerforms.results import summary
from powerforms.results.columns import COLUMNS as COLUMNS
from powerforms.results.columns import as_rows as as_rows
from powerforms.results.columns import from_rows
from powerforms.results.columns import table as table
from powerforms.solvers.accuracy import is_zero

FORMAT = 1

Status = Literal["optimal", "feasible", "infeasible", "unknown", "interrupted"]

_ADDED = {"added": True}  # a key that files of the first release lack
_MOVES = ("redispatch", "voltage_setpoints")
_BY_STATE = ("bus", "gen", "branch", *_MOVES, "taps", "shunts", "loads", "offers")


@attrs.frozen(eq=False)
class StateTables:
    """One state of the grid, in a problem that has several. The attributes mean what they do in a `Solution`."""

    bus: pd.DataFrame
    gen: pd.DataFrame
    branch: pd.DataFrame
    open_branches: list[int | str] = attrs.Factory(list)
    closed_branches: list[int | str] = attrs.Factory(list)
    fixed_branches: list[int | str] = attrs.Factory(list)
    new_bridges: list[int | str] = attrs.Factory(list)
    exposed_mw: float = 0.0
    units_off: list[int | str] = attrs.Factory(list)
    loads: pd.DataFrame = attrs.Factory(lambda: table("loads"))
    offers: pd.DataFrame = attrs.Factory(lambda: table("offers"))
    taps: pd.DataFrame = attrs.Factory(lambda: table("taps"))
    shunts: pd.DataFrame = attrs.Factory(lambda: table("shunts"))
    redispatch: pd.DataFrame = attrs.Factory(lambda: table("redispatch"))
    voltage_setpoints: pd.DataFrame = attrs.Factory(lambda: table("voltage_setpoints"))

    def to_dict(self) -> dict[str, Any]:
        """The three tables, and whatever else is not empty."""
        fields = attrs.asdict(self, recurse=False)
        tables = {name: as_rows(fields.pop(name)) for name in ("bus", "gen", "branch")}
        fields |= {name: as_rows(value) for name, value in fields.items() if name in COLUMNS}
        return tables | {name: value for name, value in fields.items() if value}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "StateTables":
        tables = {
            name: from_rows(name, data[name]) for name in attrs.fields_dict(cls) if name in COLUMNS and name in data
        }
        return cls(**{name: data[name] for name in attrs.fields_dict(cls) if name in data} | tables)


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Solution:
    """A result, in the source's own ids and units. The attributes are the keys of its JSON form."""

    case: str
    problem: str
    formulation: str
    status: Status
    objective: float | None = None
    lower_bound: float | None = None  # proven, for the AC problem as it was posed
    restricted_bound: float | None = None  # holds only under a heuristic restriction that was asked for
    ac_feasible: bool = False  # the reported point has passed the AC check
    all_closed: float | None = None  # with switching: the objective of the grid as given, in the same formulation
    ac_objective: float | None = None  # with switching in a convex formulation: what its topology costs in AC
    open_branches: list[int | str] = attrs.Factory(list)
    bus: pd.DataFrame = attrs.Factory(lambda: table("bus"))
    gen: pd.DataFrame = attrs.Factory(lambda: table("gen"))
    branch: pd.DataFrame = attrs.Factory(lambda: table("branch"))
    devices: pd.DataFrame = attrs.Factory(lambda: table("devices"))  # CAP: the buses that get any
    violations: pd.DataFrame = attrs.Factory(lambda: table("violations"))  # a diagnosis: limits that would have to give
    history: list[list[float | None]] = attrs.Factory(list)  # [seconds, objective, lower bound] at each change
    notes: list[str] = attrs.Factory(list)
    seconds: float = 0.0

    closed_branches: list[int | str] = attrs.field(factory=list, metadata=_ADDED)
    actions: pd.DataFrame = attrs.field(factory=lambda: table("actions"), metadata=_ADDED)  # the most valuable first
    taps: pd.DataFrame = attrs.field(factory=lambda: table("taps"), metadata=_ADDED)  # those that move
    shunts: pd.DataFrame = attrs.field(factory=lambda: table("shunts"), metadata=_ADDED)  # likewise
    splits: pd.DataFrame = attrs.field(factory=lambda: table("splits"), metadata=_ADDED)  # what moves to each new bus
    splittable_stations: int | None = attrs.field(default=None, metadata=_ADDED)  # of switching that split none
    new_bridges: list[int | str] = attrs.field(factory=list, metadata=_ADDED)
    exposed_mw: float = attrs.field(default=0.0, metadata=_ADDED)  # the load that hangs on those
    redispatch: pd.DataFrame = attrs.field(factory=lambda: table("redispatch"), metadata=_ADDED)  # the largest first
    security: str = attrs.field(default="none", metadata=_ADDED)
    radial: bool = attrs.field(default=False, metadata=_ADDED)  # the plan was required to be
    states: dict[str, StateTables] = attrs.field(factory=dict, metadata=_ADDED)
    variables: dict[str, Array] = attrs.field(factory=dict, metadata=_ADDED)
    duals: dict[str, Array] = attrs.field(factory=dict, metadata=_ADDED)
    voltage_setpoints: pd.DataFrame = attrs.field(factory=lambda: table("voltage_setpoints"), metadata=_ADDED)
    outages_checked: int | None = attrs.field(default=None, metadata=_ADDED)
    outages_violated_before: int | None = attrs.field(default=None, metadata=_ADDED)  # as given, without security
    outages_passed_over: pd.DataFrame = attrs.field(factory=lambda: table("outages_passed_over"), metadata=_ADDED)
    unrated_branches: int | None = attrs.field(default=None, metadata=_ADDED)  # after an outage
    slack: str | None = attrs.field(default=None, metadata=_ADDED)  # after an outage: "single" or "shared"
    slack_units: list[int | str] = attrs.field(factory=list, metadata=_ADDED)  # those of a single slack
    enforce_q_limits: bool = attrs.field(default=False, metadata=_ADDED)
    units_off: list[int | str] = attrs.field(factory=list, metadata=_ADDED)  # they hold no voltage after an outage
    violation_mva: float | None = attrs.field(default=None, metadata=_ADDED)  # what "best-effort" pays for
    violation_cost: float | None = attrs.field(default=None, metadata=_ADDED)
    remaining: pd.DataFrame = attrs.field(factory=lambda: table("remaining"), metadata=_ADDED)  # the worst first
    remedies: pd.DataFrame = attrs.field(factory=lambda: table("remedies"), metadata=_ADDED)  # by outage
    short_term_factor: float | None = attrs.field(default=None, metadata=_ADDED)  # None unless remedies were allowed
    steps: pd.DataFrame = attrs.field(factory=lambda: table("steps"), metadata=_ADDED)  # only if they were asked for
    options: dict[str, Any] = attrs.field(factory=dict, metadata=_ADDED)  # see `results.options`
    # Those whose status the problem has fixed at other than as given, such as an outage that it studies.
    fixed_branches: list[int | str] = attrs.field(factory=list, metadata=_ADDED)
    periods: pd.DataFrame = attrs.field(factory=lambda: table("periods"), metadata=_ADDED)  # by the name of the state
    storage: pd.DataFrame = attrs.field(factory=lambda: table("storage"), metadata=_ADDED)  # by unit and period
    # What a period sets: the power of loads and of units that are not dispatched, and the limits and prices of others.
    loads: pd.DataFrame = attrs.field(factory=lambda: table("loads"), metadata=_ADDED)
    offers: pd.DataFrame = attrs.field(factory=lambda: table("offers"), metadata=_ADDED)
    names: pd.DataFrame = attrs.field(factory=lambda: table("names"), metadata=_ADDED)  # see `results.names`
    levers: pd.DataFrame = attrs.field(factory=lambda: table("levers"), metadata=_ADDED)
    limits: pd.DataFrame = attrs.field(factory=lambda: table("limits"), metadata=_ADDED)
    statistics: dict[str, Any] = attrs.field(factory=dict, metadata=_ADDED)
    _unsaved: frozenset[tuple[str, str]] = frozenset()  # ("variables" or "duals", name) of those that we named
    _state_name: str = ""  # if this is one state of another result

    @property
    def gap(self) -> float | None:
        """(objective - lower_bound) / |objective|, for an AC-feasible point."""
        if not self.ac_feasible or self.objective is None or self.lower_bound is None:
            return None
        gap = relative_gap(self.objective, self.lower_bound)
        return gap if math.isfinite(gap) else None

    @property
    def saving(self) -> float | None:
        """all_closed - objective."""
        return None if self.all_closed is None or self.objective is None else self.all_closed - self.objective

    def in_state(self, name: Any) -> "Solution":
        """One of the `states` as a result of its own: its tables and actions, with the whole problem's objective."""
        if name is None or name == "":
            return self
        name = self._state_named(name)
        if name not in self.states:
            known = f"its states are {some(self.states)}" if self.states else "it has no named states"
            raise InputError(f"the result for {self.case} has no state {name!r}: {known}")
        state, actions = self.states[name], self.actions
        fields = attrs.asdict(state, recurse=False)
        if name not in self.periods.index:
            del fields["units_off"]
        if "state" in actions:
            actions = actions[actions.state.isna() | (actions.state == name)]
            switched = actions.index.isin([*state.open_branches, *state.closed_branches])
            actions = actions[switched | ~actions.action.isin(["open", "close"])]
        elif state.branch.closed.equals(self.branch.closed):  # from an earlier release, which knew one topology
            fields = {"bus": state.bus, "gen": state.gen, "branch": state.branch}
        else:
            actions = actions.iloc[:0]
        fields |= {moves: self._table_in(name, moves) for moves in _MOVES}
        remaining = self.remaining[self.remaining.state.isna() | (self.remaining.state == name)]
        for key in ("remedies", "storage", "levers", "limits"):
            rows = getattr(self, key)
            fields[key] = rows[rows.state.isna() | (rows.state == name)]
        fields["periods"] = self.periods[self.periods.index == name]
        return attrs.evolve(self, **fields, actions=actions, remaining=remaining, states={}, state_name=name)

    def in_all_states(self, name: str) -> pd.DataFrame:
        """Return one table for all periods or states, in their order, with a column `state` that names each row's.

        `name` is "bus", "gen", "branch", "redispatch", "voltage_setpoints", "taps", "shunts", "loads" or "offers".
        A result without states gives its own table, in which `state` is None.
        """
        if name not in _BY_STATE:
            raise InputError(f"{name!r} is no table of a state: give one of {some(_BY_STATE)}")
        parts = [self._table_in(state, name).assign(state=state) for state in self.states]
        if not any(state.bus.equals(self.bus) for state in self.states.values()):  # its own tables are of none of them
            parts.insert(0, getattr(self, name).assign(state=self._state_name or None))
        return pd.concat([part for part in parts if len(part)] or parts[:1])

    def _table_in(self, state: str, name: str) -> pd.DataFrame:
        """Return a state's table. Earlier releases kept the moves of one state only, as the result's own."""
        tables = self.states[state]
        if name in _MOVES and tables.redispatch.empty and tables.gen.equals(self.gen):
            return getattr(self, name)
        return getattr(tables, name)

    def _state_named(self, name: Any) -> str:
        """A period may also be given as the number or the time stamp that it is named after."""
        if not isinstance(name, datetime.datetime):
            return str(name)
        forms = [name.strftime(f"%Y-%m-%d %H:%M{end}") for end in (":%S%z", ":%S", "%z", "")]
        return next((form for form in forms[: 2 if name.second else 4] if form in self.states), str(name))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for `json.dumps`. NaN becomes None."""
        fields = attrs.asdict(self, recurse=False, filter=lambda field, _: not field.name.startswith("_"))
        data = {"format": FORMAT, **fields, "gap": self.gap, "saving": self.saving}
        for name in COLUMNS:
            data[name] = as_rows(data.pop(name))
        data["states"] = {name: state.to_dict() for name, state in self.states.items()}
        for kind in ("variables", "duals"):
            arrays = {name: array for name, array in data[kind].items() if (kind, name) not in self._unsaved}
            data[kind] = {name: _plain(array) for name, array in arrays.items()}
        return data

    def save(self, path: PathLike) -> None:
        write_atomically(path, json.dumps(self.to_dict(), allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Solution":
        """Read what `save` or `--json` wrote."""
        text = read_text(path)
        try:
            return cls._from_dict(json.loads(text))
        except KeyError as error:
            raise InputError(f"{path}: not a powerforms result: it has no {error}") from None
        except (ValueError, TypeError, AttributeError, RecursionError, OverflowError) as error:
            raise InputError(f"{path}: not a powerforms result that this version reads: {error}") from None

    @classmethod
    def _from_dict(cls, data: dict[str, Any]) -> "Solution":
        if data["format"] != FORMAT:
            raise ValueError(f"its format is {data['format']!r}, and only {FORMAT} is known")
        stored = [field for field in attrs.fields(cls) if not field.name.startswith("_")]
        fields = {field.name: data[field.name] for field in stored if field.name in data or not field.metadata}
        for name, value in fields.items():
            if name in COLUMNS:
                fields[name] = from_rows(name, value)
            elif name in (
                "objective",
                "lower_bound",
                "restricted_bound",
                "all_closed",
                "ac_objective",
                "seconds",
                "exposed_mw",
            ):
                fields[name] = None if value is None else float(value)
            elif name in ("open_branches", "closed_branches", "new_bridges", "history", "notes"):
                fields[name] = list(value)
            elif name in ("variables", "duals"):
                fields[name] = {key: np.array(entries, float) for key, entries in value.items()}
            elif name == "states":
                fields[name] = {key: StateTables.from_dict(state) for key, state in value.items()}
        return cls(**fields)

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)


def shown_state(solution: Solution) -> str:
    """The name of the state that the tables are of, if the problem had several."""
    shown = (name for name, state in solution.states.items() if state.bus.equals(solution.bus))
    return solution._state_name or next(shown, "")


def _plain(array: Array) -> list:
    entries = array.astype(object)
    entries[~np.isfinite(array)] = None
    return entries.tolist()


def relative_gap(objective: float, bound: float) -> float:
    if objective <= bound or (is_zero(objective) and is_zero(bound)):
        return 0.0
    return (objective - bound) / abs(objective) if 0 < abs(objective) < math.inf else math.inf
