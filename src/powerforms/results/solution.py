"""The result of a solve."""

# ruff: noqa: RUF009 (`_key` returns a field, whose factory makes a new default for each result)

import functools
import inspect
import json
import math
from typing import Any, Literal

import attrs
import pandas as pd

from powerforms import compat
from powerforms.basics.arrays import Array
from powerforms.basics.files import PathLike, read_text, write_atomically
from powerforms.basics.notes import Note, as_notes, code_of
from powerforms.errors import InputError, some
from powerforms.network.periods import period_named
from powerforms.results import summary
from powerforms.results.columns import COLUMNS as COLUMNS
from powerforms.results.columns import as_rows as as_rows
from powerforms.results.columns import table as table
from powerforms.results.json_form import from_json, to_json
from powerforms.results.schema import KEYS, attributes_for_docstring
from powerforms.solvers.accuracy import is_zero

FORMAT = 1

Status = Literal["optimal", "feasible", "infeasible", "unknown", "interrupted"]

_POWER_FLOW = ("bus", "gen", "branch")
_MOVES = ("redispatch", "voltage_setpoints")
_TABLES_OF_A_STATE = (*_POWER_FLOW, *_MOVES, "taps", "shunts", "splits", "loads", "offers", "injections")
_ROWS_BY_STATE = ("remaining", "remedies", "storage", "levers", "limits")  # one table, with a column `state`


def _key(name: str, **options: Any) -> Any:
    """Return the field for a key, with the default that the schema gives it."""
    key = KEYS[name]
    if key.kind == "table":
        return attrs.field(factory=functools.partial(table, name), **options)
    if key.kind == "list":
        return attrs.field(factory=list, **options)
    if key.kind in ("object", "arrays", "states"):
        return attrs.field(factory=dict, **options)
    return attrs.field(default=key.default, **options)


@attrs.frozen(eq=False, getstate_setstate=False)
class StateTables:
    """One state of the grid, in a problem that has several. The attributes mean what they do in a `Solution`."""

    bus: pd.DataFrame
    gen: pd.DataFrame
    branch: pd.DataFrame
    open_branches: list[int | str] = _key("open_branches")
    closed_branches: list[int | str] = _key("closed_branches")
    fixed_branches: list[int | str] = _key("fixed_branches")
    new_bridges: list[int | str] = _key("new_bridges")
    exposed_mw: float = _key("exposed_mw")
    units_off: list[int | str] = _key("units_off")
    loads: pd.DataFrame = _key("loads")
    offers: pd.DataFrame = _key("offers")
    injections: pd.DataFrame = _key("injections")
    taps: pd.DataFrame = _key("taps")
    shunts: pd.DataFrame = _key("shunts")
    redispatch: pd.DataFrame = _key("redispatch")
    voltage_setpoints: pd.DataFrame = _key("voltage_setpoints")
    splits: pd.DataFrame = _key("splits")

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes by name, for a pickle."""
        return attrs.asdict(self, recurse=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the tables from a pickle, which may be that of an earlier release."""
        compat.restore_pickled(self, state)

    def to_dict(self) -> dict[str, Any]:
        """Return the tables `bus`, `gen` and `branch` as plain data, with any other attribute that is not empty."""
        data = {name: to_json(name, getattr(self, name)) for name in attrs.fields_dict(StateTables)}
        return {name: value for name, value in data.items() if value or name in _POWER_FLOW}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "StateTables":
        """Return the state from the data that `to_dict` gave."""
        return cls(**{name: from_json(name, data[name]) for name in attrs.fields_dict(cls) if name in data})


@attrs.frozen(eq=False, kw_only=True, repr=False, getstate_setstate=False)
class Solution:
    """The result of a solve, in the ids and units of the grid's source.

    The attributes are the keys of the JSON form. The manual's page on results also describes the columns of the
    tables, and the codes of the notes. Printing a result shows a summary.

    Attributes
    ----------
    {attributes}

    Other Parameters
    ----------------
    unsaved, state_name
        These are set by powerforms itself.

    Examples
    --------
    >>> import powerforms as pf
    >>> result = pf.OPF("pglib_opf_case5_pjm").solve()
    >>> result.ac_feasible, round(result.objective)
    (True, 17552)
    >>> "out_of_time" in result.note_codes
    False
    """

    # The outcome.
    case: str
    status: Status
    objective: float | None = _key("objective")
    ac_feasible: bool = _key("ac_feasible")
    lower_bound: float | None = _key("lower_bound")
    restricted_bound: float | None = _key("restricted_bound")
    all_closed: float | None = _key("all_closed")
    ac_objective: float | None = _key("ac_objective")
    notes: list[str] = _key("notes", converter=as_notes)  # so that a plain string also has a code
    violations: pd.DataFrame = _key("violations")

    # The problem.
    problem: str
    formulation: str
    posed_as: str | None = _key("posed_as")
    options: dict[str, Any] = _key("options")
    radial: bool = _key("radial")
    splittable_stations: int | None = _key("splittable_stations")

    # The operating point.
    bus: pd.DataFrame = _key("bus")
    gen: pd.DataFrame = _key("gen")
    branch: pd.DataFrame = _key("branch")
    limits: pd.DataFrame = _key("limits")
    limit_statements: list[dict[str, Any]] = _key("limit_statements")
    variables: dict[str, Array] = _key("variables")
    duals: dict[str, Array] = _key("duals")
    names: pd.DataFrame = _key("names")

    # The plan.
    open_branches: list[int | str] = _key("open_branches")
    closed_branches: list[int | str] = _key("closed_branches")
    fixed_branches: list[int | str] = _key("fixed_branches")
    new_bridges: list[int | str] = _key("new_bridges")
    exposed_mw: float = _key("exposed_mw")
    actions: pd.DataFrame = _key("actions")
    splits: pd.DataFrame = _key("splits")
    taps: pd.DataFrame = _key("taps")
    shunts: pd.DataFrame = _key("shunts")
    redispatch: pd.DataFrame = _key("redispatch")
    voltage_setpoints: pd.DataFrame = _key("voltage_setpoints")
    levers: pd.DataFrame = _key("levers")
    devices: pd.DataFrame = _key("devices")
    steps: pd.DataFrame = _key("steps")
    steps_state: str | None = _key("steps_state")

    # Security.
    security: str = _key("security")
    outages_checked: int | None = _key("outages_checked")
    outages_passed_over: pd.DataFrame = _key("outages_passed_over")
    unrated_branches: int | None = _key("unrated_branches")
    slack: str | None = _key("slack")
    slack_units: list[int | str] = _key("slack_units")
    enforce_q_limits: bool = _key("enforce_q_limits")
    units_off: list[int | str] = _key("units_off")
    outages_violated_before: int | None = _key("outages_violated_before")
    violation_mva: float | None = _key("violation_mva")
    violation_cost: float | None = _key("violation_cost")
    remaining: pd.DataFrame = _key("remaining")
    remedies: pd.DataFrame = _key("remedies")
    short_term_factor: float | None = _key("short_term_factor")

    # Periods and states.
    states: dict[str, StateTables] = _key("states")
    periods: pd.DataFrame = _key("periods")
    storage: pd.DataFrame = _key("storage")
    loads: pd.DataFrame = _key("loads")
    offers: pd.DataFrame = _key("offers")
    injections: pd.DataFrame = _key("injections")

    # The run.
    seconds: float = _key("seconds")
    history: list[list[float | None]] = _key("history")
    statistics: dict[str, Any] = _key("statistics")

    _unsaved: frozenset[tuple[str, str]] = frozenset()  # ("variables" or "duals", name) for the built-in ones
    _state_name: str = ""  # set if this result is one state of another

    @property
    def gap(self) -> float | None:
        """The relative gap (objective - lower_bound) / |objective|, or None without an AC-feasible point."""
        if not self.ac_feasible or self.objective is None or self.lower_bound is None:
            return None
        gap = relative_gap(self.objective, self.lower_bound)
        return gap if math.isfinite(gap) else None

    @property
    def saving(self) -> float | None:
        """The saving over the grid as given, all_closed - objective, or None if either is unknown."""
        if self.all_closed is None or self.objective is None:
            return None
        return self.all_closed - self.objective

    @property
    def note_codes(self) -> list[str]:
        """The code of each note, in the order of `notes`."""
        return [code_of(note) for note in self.notes]

    def in_state(self, name: Any) -> "Solution":
        """Return one period or state as a result of its own.

        Parameters
        ----------
        name : str, int, datetime or None
            A key of `states`. A period may also be given as the number or the time stamp that it is named after.
            None gives this result itself.

        Returns
        -------
        Solution
            It has the tables and actions of that state, and the objective and bounds of the whole problem.

        Examples
        --------
        >>> import powerforms as pf
        >>> day = pf.OPF("pglib_opf_case5_pjm", periods=[0.5, 1.0]).solve()
        >>> day.in_state(1).periods.index.tolist()
        ['1']
        """
        if name is None or name == "":
            return self
        name = period_named(name, self.states)
        if name not in self.states:
            known = f"its states are {some(self.states)}" if self.states else "it has no named states"
            raise InputError(f"the result for {self.case} has no state {name!r}: {known}")
        state = self.states[name]
        fields = attrs.asdict(state, recurse=False)
        if name not in self.periods.index:
            del fields["units_off"]
        if "state" in self.actions:
            actions = _rows_in_state(self.actions, name)
            is_taken = actions.index.isin([*state.open_branches, *state.closed_branches])
            fields["actions"] = actions[is_taken | ~actions.action.isin(["open", "close"])]
        elif state.branch.closed.equals(self.branch.closed):  # an earlier release, which had only one topology
            fields = {key: fields[key] for key in _POWER_FLOW}
        else:
            fields["actions"] = self.actions.iloc[:0]
        for key in _MOVES:
            fields[key] = self._table_in(name, key)
        for key in _ROWS_BY_STATE:
            fields[key] = _rows_in_state(getattr(self, key), name)
        fields["periods"] = self.periods[self.periods.index == name]
        return attrs.evolve(self, **fields, states={}, state_name=name)

    def in_all_states(self, name: str) -> pd.DataFrame:
        """Return one table for all periods or states.

        Parameters
        ----------
        name : str
            "bus", "gen", "branch", "redispatch", "voltage_setpoints", "taps", "shunts", "splits", "loads", "offers" or
            "injections".

        Returns
        -------
        pandas.DataFrame
            The rows of all states in their order, with a column `state`. That is None if the result has no states.

        Examples
        --------
        >>> import powerforms as pf
        >>> day = pf.OPF("pglib_opf_case5_pjm", periods=[0.5, 1.0]).solve()
        >>> len(day.in_all_states("bus"))
        10
        """
        if name not in _TABLES_OF_A_STATE:
            raise InputError(f"{name!r} is no table of a state: give one of {some(_TABLES_OF_A_STATE)}")
        parts = [self._table_in(state, name).assign(state=state) for state in self.states]
        shows_a_named_state = any(state.bus.equals(self.bus) for state in self.states.values())
        if not shows_a_named_state:
            parts.insert(0, getattr(self, name).assign(state=self._state_name or None))
        filled = [part for part in parts if len(part)]
        return pd.concat(filled or parts[:1])

    def _table_in(self, state: str, name: str) -> pd.DataFrame:
        """Return a state's table. Earlier releases kept the moves of one state only, as the result's own."""
        tables = self.states[state]
        if name in _MOVES and tables.redispatch.empty and tables.gen.equals(self.gen):
            return getattr(self, name)
        return getattr(tables, name)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data for `json.dumps`.

        Returns
        -------
        dict
            Each table is a list of rows. NaN and infinity become None.

        Examples
        --------
        >>> import powerforms as pf
        >>> pf.OPF("pglib_opf_case5_pjm").solve().to_dict()["bus"][0]["id"]
        1
        """
        data: dict[str, Any] = {"format": FORMAT}
        for name, key in KEYS.items():
            value = getattr(self, name)
            if key.kind == "arrays":
                value = {label: array for label, array in value.items() if (name, label) not in self._unsaved}
            data[name] = to_json(name, value)
        return data

    def save(self, path: PathLike) -> None:
        """Write the result as JSON.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced only once the new one is complete.

        Examples
        --------
        >>> result.save("plan.json")  # doctest: +SKIP
        """
        write_atomically(path, json.dumps(self.to_dict(), allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Solution":
        """Read a result that this release or an earlier one has written.

        Parameters
        ----------
        path : str or path-like
            A file from `save`, or from the command line's `-o` or `--json`.

        Returns
        -------
        Solution
            Keys that the file lacks have their defaults.

        Raises
        ------
        InputError
            If the file cannot be read or is not a result.

        Examples
        --------
        >>> plan = pf.Solution.load("plan.json")  # doctest: +SKIP
        """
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
        fields = {
            name: from_json(name, data[name])
            for name, key in KEYS.items()
            if not key.is_derived and (key.is_required or name in data)
        }
        fields["states"] = {name: StateTables.from_dict(state) for name, state in fields.get("states", {}).items()}
        fields["notes"] = _stored_notes(fields["notes"], data.get("note_codes", ()))
        if "steps_state" not in data:
            fields["steps_state"] = compat.period_of_released_steps(fields["notes"])
        return cls(**fields)

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes by name, for a pickle."""
        return attrs.asdict(self, recurse=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the result from a pickle, which may be that of an earlier release."""
        if "steps_state" not in state:
            notes, remedies = _stored_notes(state["notes"], []), state["remedies"]
            state = state | {"notes": notes, "steps_state": compat.period_of_released_steps(state["notes"])}
            state["remedies"] = remedies.assign(levers=pd.Series([[] for _ in remedies.index], remedies.index, object))
        compat.restore_pickled(self, state)

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)


if Solution.__doc__:  # `python -OO` has no docstrings
    Solution.__doc__ = inspect.cleandoc(Solution.__doc__).format(attributes=attributes_for_docstring())


def _rows_in_state(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return the rows of this state, and those that hold in every state."""
    return rows[rows.state.isna() | (rows.state == name)]


def _stored_notes(texts: list[str], codes: list[str]) -> list[Note]:
    """Join the stored notes with their codes. Released files have none, and edited notes may no longer match them."""
    if len(codes) != len(texts):
        codes = [compat.code_of_released_note(text) for text in texts]
    return [Note(text, code) for text, code in zip(texts, codes, strict=True)]


def shown_state(solution: Solution) -> str:
    """Return the name of the state that the result's own tables describe, or "" if it has none."""
    shown = (name for name, state in solution.states.items() if state.bus.equals(solution.bus))
    return solution._state_name or next(shown, "")


def relative_gap(objective: float, bound: float) -> float:
    """Return (objective - bound) / |objective|. It is never negative, and infinite where it is not defined."""
    if objective <= bound or (is_zero(objective) and is_zero(bound)):
        return 0.0
    if 0 < abs(objective) < math.inf:
        return (objective - bound) / abs(objective)
    return math.inf
