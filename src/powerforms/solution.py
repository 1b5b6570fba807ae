"""What a solve returns, and its JSON form."""

import html
import json
import math
from typing import Any, Literal

import attrs
import pandas as pd

from powerforms.errors import InputError, printable
from powerforms.files import PathLike, read_text, write_atomically

FORMAT = 1
NEGLIGIBLE = 1e-5  # an objective and a bound both this close to zero have no gap

Status = Literal["optimal", "feasible", "infeasible", "unknown", "interrupted"]

COLUMNS = {
    "bus": ["vm_pu", "va_degree", "lam_p", "lam_q"],
    "gen": ["p_mw", "q_mvar"],
    "branch": ["closed", "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading_percent"],
    "devices": ["capacitors", "inductors", "q_mvar"],
    "violations": ["element", "limit", "value", "needed", "unit"],
}
_SHOWN = 8  # rows of a diagnosis


def table(name: str, ids: Any = (), columns: Any = None) -> pd.DataFrame:
    data = dict(zip(COLUMNS[name], columns, strict=True)) if columns is not None else None
    return pd.DataFrame(data, index=pd.Index(list(ids), name="id"), columns=COLUMNS[name])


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
    all_closed: float | None = None  # OTS: the objective with no branch opened, in the same formulation
    ac_objective: float | None = None  # OTS with a convex formulation: what its topology costs in AC
    open_branches: list[int | str] = attrs.Factory(list)
    bus: pd.DataFrame = attrs.Factory(lambda: table("bus"))
    gen: pd.DataFrame = attrs.Factory(lambda: table("gen"))
    branch: pd.DataFrame = attrs.Factory(lambda: table("branch"))
    devices: pd.DataFrame = attrs.Factory(lambda: table("devices"))  # CAP: the buses that get any
    violations: pd.DataFrame = attrs.Factory(lambda: table("violations"))  # a diagnosis: limits that would have to give
    history: list[list[float | None]] = attrs.Factory(list)  # [seconds, objective, lower bound] at each change
    notes: list[str] = attrs.Factory(list)
    seconds: float = 0.0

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
        data = {"format": FORMAT, **attrs.asdict(self, recurse=False), "gap": self.gap, "saving": self.saving}
        for name in COLUMNS:
            rows = data.pop(name).reset_index().to_dict("records")
            data[name] = [{key: None if value != value else value for key, value in row.items()} for row in rows]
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
        except (ValueError, TypeError, RecursionError, OverflowError) as error:
            raise InputError(f"{path}: not a powerforms result that this version reads: {error}") from None

    @classmethod
    def _from_dict(cls, data: dict[str, Any]) -> "Solution":
        if data["format"] != FORMAT:
            raise ValueError(f"its format is {data['format']!r}, and only {FORMAT} is known")
        fields = {field.name: data[field.name] for field in attrs.fields(cls)}
        for name, columns in COLUMNS.items():
            values = [[math.nan if row[key] is None else row[key] for row in data[name]] for key in columns]
            fields[name] = table(name, [row["id"] for row in data[name]], values if data[name] else None)
        for name in ("objective", "lower_bound", "restricted_bound", "all_closed", "ac_objective", "seconds"):
            fields[name] = None if data[name] is None else float(data[name])
        for name in ("open_branches", "history", "notes"):
            fields[name] = list(data[name])
        return cls(**fields)

    def __repr__(self) -> str:
        facts = self._facts()
        width = max(len(label) for label, _ in facts)
        return "\n".join(map(printable, [self._title(), *(f"  {label:{width}}  {text}" for label, text in facts)]))

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', html.escape(label))}{cell('td', html.escape(text))}</tr>" for label, text in self._facts()
        )
        return f"<table><caption>{html.escape(self._title())}</caption>{''.join(rows)}</table>"

    def _title(self) -> str:
        proof = " (proven)" if self.status == "infeasible" else ""
        return f"{self.case}: {self.problem} with {self.formulation}, {self.status}{proof}"

    def _facts(self) -> list[tuple[str, str]]:
        facts = []
        if self.all_closed is not None:
            facts.append(("All lines closed", number(self.all_closed)))
        if self.objective is not None:
            kind = "AC-feasible, verified" if self.ac_feasible else "of this model; not an AC-feasible point"
            facts.append(("Devices" if self.problem == "CAP" else "Objective", f"{number(self.objective)}  ({kind})"))
            if self.problem == "OTS" or self.open_branches:
                facts.append(("Lines to open", ", ".join(map(str, self.open_branches)) or "none"))
        if self.saving is not None:
            share = f"  ({self.saving / abs(self.all_closed):.2%})" if self.all_closed else ""
            facts.append(("Saving", number(self.saving) + share))
        for bus, row in self.devices.iterrows():
            kind = "capacitors" if row.capacitors else "inductors"
            facts.append(
                (f"At bus {str(bus).removeprefix('bus:')}", f"{kind}: {row[kind]:.0f}, {row.q_mvar:+.1f} Mvar")
            )
        values = {"Its cost in AC": self.ac_objective, "Lower bound": self.lower_bound}
        values["Restricted bound"] = self.restricted_bound
        facts += [(label, number(value)) for label, value in values.items() if value is not None]
        if self.gap is not None:
            facts.append(("Gap", f"{self.gap:.3%}"))
        for label, row in self.violations.head(_SHOWN).iterrows():
            name = label if isinstance(label, str) else f"{row.element} {label}"
            facts.append(
                ("Would have to give", f"{name}: {row.limit} from {row.value:.6g} to {row.needed:.6g} {row.unit}")
            )
        if len(self.violations) > _SHOWN:
            facts.append(("", f"and {len(self.violations) - _SHOWN} more"))
        return [*facts, ("Time", f"{self.seconds:.1f} s"), *(("Note", note) for note in self.notes)]


def number(value: float) -> str:
    if abs(value) >= 100:
        return f"{value:.2f}"
    return f"{round(value, 9) + 0.0:.6g}"


def relative_gap(objective: float, bound: float) -> float:
    if objective <= bound or max(abs(objective), abs(bound)) <= NEGLIGIBLE:
        return 0.0
    return (objective - bound) / abs(objective) if 0 < abs(objective) < math.inf else math.inf
