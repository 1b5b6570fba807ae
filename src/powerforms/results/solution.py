"""What a solve returns, and its JSON form."""

import json
import math
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.basics.files import PathLike, read_text, write_atomically
from powerforms.errors import InputError
from powerforms.results import summary

FORMAT = 1
NEGLIGIBLE = 1e-5  # an objective and a bound both this close to zero have no gap

Status = Literal["optimal", "feasible", "infeasible", "unknown", "interrupted"]

COLUMNS = {
    "bus": ["vm_pu", "va_degree", "lam_p", "lam_q"],
    "gen": ["p_mw", "q_mvar"],
    "branch": ["closed", "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading_percent"],
    "devices": ["capacitors", "inductors", "q_mvar"],
    "violations": ["element", "limit", "value", "needed", "unit"],
    "actions": ["action", "from_bus", "to_bus", "name", "worth"],
    "redispatch": ["setpoint_mw", "p_mw", "move_mw"],
    "voltage_setpoints": ["setpoint_pu", "vm_pu"],
    "outages_passed_over": ["reason"],
    "remaining": ["outage", "element", "limit", "value", "allowed", "unit", "state"],
}
_ADDED = {"added": True}  # a key that files of the first release lack


def table(name: str, ids: Any = (), columns: Any = None) -> pd.DataFrame:
    data = dict(zip(COLUMNS[name], columns, strict=True)) if columns is not None else None
    if name == "remaining":  # its rows have no id
        return pd.DataFrame(data, columns=COLUMNS[name])
    return pd.DataFrame(data, index=pd.Index(list(ids), name="id"), columns=COLUMNS[name])


@attrs.frozen(eq=False)
class StateTables:
    """One state of the grid, in a problem that has several."""

    bus: pd.DataFrame
    gen: pd.DataFrame
    branch: pd.DataFrame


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
    outages_passed_over: pd.DataFrame = attrs.field(factory=lambda: table("outages_passed_over"), metadata=_ADDED)
    unrated_branches: int | None = attrs.field(default=None, metadata=_ADDED)  # after an outage
    slack: str | None = attrs.field(default=None, metadata=_ADDED)  # after an outage: "single" or "shared"
    slack_units: list[int | str] = attrs.field(factory=list, metadata=_ADDED)  # those of a single slack
    enforce_q_limits: bool = attrs.field(default=False, metadata=_ADDED)
    units_off: list[int | str] = attrs.field(factory=list, metadata=_ADDED)  # they hold no voltage after an outage
    violation_mva: float | None = attrs.field(default=None, metadata=_ADDED)  # what "best-effort" pays for
    violation_cost: float | None = attrs.field(default=None, metadata=_ADDED)
    remaining: pd.DataFrame = attrs.field(factory=lambda: table("remaining"), metadata=_ADDED)  # the worst first
    _unsaved: frozenset[tuple[str, str]] = frozenset()  # ("variables" or "duals", name) of those that we named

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

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for `json.dumps`. NaN becomes None."""
        fields = attrs.asdict(self, recurse=False, filter=lambda field, _: field.name != "_unsaved")
        data = {"format": FORMAT, **fields, "gap": self.gap, "saving": self.saving}
        for name in COLUMNS:
            data[name] = as_rows(data.pop(name))
        data["states"] = {
            name: {key: as_rows(frame) for key, frame in attrs.asdict(state, recurse=False).items()}
            for name, state in self.states.items()
        }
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
        stored = [field for field in attrs.fields(cls) if field.name != "_unsaved"]
        fields = {field.name: data[field.name] for field in stored if field.name in data or not field.metadata}
        for name, value in fields.items():
            if name in COLUMNS:
                fields[name] = _from_rows(name, value)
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
                fields[name] = {
                    key: StateTables(*(_from_rows(part, state[part]) for part in ("bus", "gen", "branch")))
                    for key, state in value.items()
                }
        return cls(**fields)

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)


def as_rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    rows = (frame.reset_index() if frame.index.name else frame).to_dict("records")
    return [{key: None if pd.isna(value) else value for key, value in row.items()} for row in rows]


def _plain(array: Array) -> list:
    entries = array.astype(object)
    entries[~np.isfinite(array)] = None
    return entries.tolist()


def _from_rows(name: str, rows: list[dict[str, Any]]) -> pd.DataFrame:
    values = [[math.nan if row[key] is None else row[key] for row in rows] for key in COLUMNS[name]]
    return table(name, [row["id"] for row in rows if name != "remaining"], values if rows else None)


def relative_gap(objective: float, bound: float) -> float:
    if objective <= bound or max(abs(objective), abs(bound)) <= NEGLIGIBLE:
        return 0.0
    return (objective - bound) / abs(objective) if 0 < abs(objective) < math.inf else math.inf
