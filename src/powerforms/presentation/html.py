"""The report as one HTML file that needs nothing else."""

import base64
import hashlib
import json
from importlib import resources
from pathlib import Path
from typing import Any

from powerforms.basics.files import PathLike, check_writable
from powerforms.basics.notes import with_code
from powerforms.errors import InputError, import_extra, some
from powerforms.presentation.answer import answer_of, in_words
from powerforms.presentation.changes import changes_between
from powerforms.presentation.contents import Contents
from powerforms.presentation.page_data import broken_limit, page_data
from powerforms.presentation.scene import buses_of_units, called
from powerforms.results import summary
from powerforms.results.advice import with_advice
from powerforms.results.columns import as_rows
from powerforms.results.lever_summary import allowed_range, tightest_first, value_in_words
from powerforms.results.power_digits import noticed_moves, power_digits
from powerforms.results.security_summary import remedy_in_words
from powerforms.results.solution import Solution
from powerforms.results.steps_summary import STEP_CODES, verdict

_SCRIPTS = ("map.js", "tables.js", "day.js", "start.js")
_TABLES_OF_A_PLAN = ("actions", "steps", "units", "setpoints", "levers", "limits", "remaining", "changes")
_UNIT_ROWS = 5000  # a longer table of the dispatch holds only the period that is drawn


def check_report(path: PathLike) -> None:
    """Refuse a destination, or a missing extra, before the work that the report shows."""
    for package in ("jinja2", "plotly"):
        import_extra(package, "report")
    check_writable(path)
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the name of a report ends in .html")


def as_html(contents: Contents) -> str:
    """Render the report.

    The template escapes every name, and the scripts only ever set names as text. The page's content security policy
    forbids any request, and any script but Plotly and the page's own.
    """
    folder = resources.files("powerforms.presentation") / "page"
    files = {name: (folder / name).read_text("utf-8") for name in (*_SCRIPTS, "page.css", "page.html")}
    scripts = [import_extra("plotly.offline", "report").get_plotlyjs(), "\n".join(files[name] for name in _SCRIPTS)]
    digests = (base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts)
    data = json.dumps(page_data(contents), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    template = _environment().from_string(files["page.html"])
    page = template.render(
        contents=contents,
        network=contents.scene.network,
        answer=answer_of(contents),
        **_tables(contents),
        data=data,
        style=files["page.css"],
        scripts=scripts,
        allowed=" ".join(f"'sha256-{digest}'" for digest in digests),
    )
    return page.encode(errors="replace").decode()  # a name may hold an unpaired surrogate


def _environment() -> Any:
    """Return a Jinja environment with the filters and functions that the template uses."""
    jinja = import_extra("jinja2", "report")
    environment = jinja.Environment(
        autoescape=True, undefined=jinja.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "fixed": _fixed,
        "number": value_in_words,
        "with_advice": lambda note: with_advice(note, "report"),
        "summary": lambda result: summary.as_text(result, "report"),
    }
    for function in (allowed_range, broken_limit, called, remedy_in_words, some):
        environment.globals[function.__name__] = function
    return environment


def _fixed(value: float | None, digits: int, sign: str = "") -> str:
    return "" if value is None else f"{round(value, digits) + 0.0:{sign},.{digits}f}"


def _tables(contents: Contents) -> dict[str, Any]:
    """Return the rows of each table on the page, by the name that the template uses."""
    plan, result = contents.plan, contents.result
    notes = [*(contents.scene.network.notes if result is None else result.notes), *contents.rules]
    if contents.outages is not None:
        notes += contents.outages.attrs["notes"]
    notes = list(dict.fromkeys(notes))
    tables: dict[str, Any] = {
        "notes": notes,
        "diagnosis": [] if result is None else as_rows(result.violations),
        "digits": 2 if result is None else power_digits(result),
        "remedies": list(contents.remedies.values()),
    }
    if plan is None or result is None:
        return tables | {name: [] for name in _TABLES_OF_A_PLAN}
    whole = result if contents.periods else plan
    is_study_of_remedies = any("status" in row for row in tables["remedies"])
    if contents.periods and len(result.remedies) and not is_study_of_remedies:
        tables["remedies"] = as_rows(result.remedies)
    actions, steps = _actions_and_steps(contents, plan)
    return tables | {
        "actions": actions,
        "steps": steps,
        "verdict": verdict(steps),
        "step_notes": with_code(notes, *STEP_CODES),
        "first": " ".join(with_code(notes, "steps_redispatch_first")),
        "units": _with_buses(contents, _dispatch(contents, plan, whole)),
        "setpoints": as_rows(whole.in_all_states("voltage_setpoints")),
        "levers": as_rows(whole.levers[whole.levers.outage.isna()]),
        "limits": as_rows(tightest_first(whole.limits)),
        "remaining": as_rows(whole.remaining),
        "changes": changes_between(result),
    }


def _actions_and_steps(contents: Contents, plan: Solution) -> tuple[list[tuple[str, Any]], list[dict[str, Any]]]:
    """Return each action in words with its worth, in the order of the steps if there are any, and the steps' rows."""
    network = contents.scene.network
    words = {(action.kind, action.as_row()["id"]): in_words(network, action) for action in contents.scene.actions}
    worth = {(row["action"], row["id"]): row["worth"] for row in as_rows(plan.actions)}
    steps = [] if contents.steps is None else as_rows(contents.steps)
    for row in steps:
        row["words"] = words.setdefault((row["action"], row["id"]), f"{row['action']} {row['id']}")
    order = [(row["action"], row["id"]) for row in steps] or list(words)
    return [(words[key], worth.get(key)) for key in order], steps


def _with_buses(contents: Contents, units: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Add to each unit's row the bus at which it is connected in the period of that row."""
    drawn = buses_of_units(contents.scene.network)
    by_period = {period.name: period.unit_buses for period in contents.periods}
    return [row | {"bus": (by_period.get(row.get("state", "")) or drawn)[row["id"]]} for row in units]


def _dispatch(contents: Contents, plan: Solution, whole: Solution) -> list[dict[str, Any]]:
    """Return the rows of the redispatch if the plan has one, and otherwise those of the dispatch."""
    if len(plan.redispatch):
        return as_rows(noticed_moves(whole))
    units = whole.in_all_states("gen").rename_axis("id")
    if len(units) > _UNIT_ROWS and contents.periods:
        units = plan.in_all_states("gen")
    return as_rows(units)
