"""The report as one HTML file that needs nothing else."""

import base64
import hashlib
import json
from importlib import resources
from pathlib import Path
from typing import Any

from powerforms.basics.files import PathLike, check_writable
from powerforms.errors import InputError, import_extra, some
from powerforms.presentation.answer import answer_of, in_words
from powerforms.presentation.changes import changes_between
from powerforms.presentation.contents import Contents
from powerforms.presentation.page_data import broken_limit, page_data
from powerforms.presentation.scene import called
from powerforms.results.columns import as_rows
from powerforms.results.power_digits import noticed_moves, power_digits
from powerforms.results.security_summary import remedy_in_words
from powerforms.results.steps_summary import REDISPATCH_FIRST, is_on_steps, verdict
from powerforms.results.summary import number

_SCRIPTS = ("map.js", "tables.js", "day.js", "start.js")
_UNIT_ROWS = 5000  # a longer table of the dispatch holds only the period that is drawn


def check_report(path: PathLike) -> None:
    """Refuse a destination, or a missing extra, before the work that the report shows."""
    for package in ("jinja2", "plotly"):
        import_extra(package, "report")
    check_writable(path)
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the name of a report ends in .html")


def as_html(contents: Contents) -> str:
    """The template escapes every name, and the scripts only ever set them as text.

    The page's own policy forbids any request, and any script but these two.
    """
    jinja, folder = import_extra("jinja2", "report"), resources.files("powerforms.presentation") / "page"
    own = {name: (folder / name).read_text("utf-8") for name in (*_SCRIPTS, "page.css", "page.html")}
    scripts = [import_extra("plotly.offline", "report").get_plotlyjs(), "\n".join(own[name] for name in _SCRIPTS)]
    digests = (base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts)
    environment = jinja.Environment(
        autoescape=True, undefined=jinja.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"fixed": _fixed, "number": lambda value: "" if value is None else number(value)}
    environment.globals |= {"called": called, "broken_limit": broken_limit, "remedy_in_words": remedy_in_words}
    environment.globals["some"] = some
    data = json.dumps(page_data(contents), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    page = environment.from_string(own["page.html"]).render(
        contents=contents,
        network=contents.scene.network,
        answer=answer_of(contents),
        **_tables(contents),
        data=data,
        style=own["page.css"],
        scripts=scripts,
        allowed=" ".join(f"'sha256-{digest}'" for digest in digests),
    )
    return page.encode(errors="replace").decode()  # a name may hold half a character


def _fixed(value: float | None, digits: int, sign: str = "") -> str:
    return "" if value is None else f"{round(value, digits) + 0.0:{sign},.{digits}f}"


def _tables(contents: Contents) -> dict[str, Any]:
    plan, result, network = contents.plan, contents.result, contents.scene.network
    notes = [*(network.notes if result is None else result.notes), *contents.rules]
    if contents.outages is not None:
        notes += contents.outages.attrs["notes"]
    tables: dict[str, Any] = {name: [] for name in ("actions", "steps", "units", "setpoints", "remaining", "changes")}
    tables |= {"notes": list(dict.fromkeys(notes)), "diagnosis": [] if result is None else as_rows(result.violations)}
    tables["digits"] = 2 if result is None else power_digits(result)
    tables["remedies"] = list(contents.remedies.values())
    if plan is None or result is None:
        return tables
    whole = result if contents.periods else plan
    if contents.periods and len(result.remedies) and not any("status" in row for row in tables["remedies"]):
        tables["remedies"] = as_rows(result.remedies)
    actions = {(action.kind, action.as_row()["id"]): in_words(network, action) for action in contents.scene.actions}
    worth = {(row["action"], row["id"]): row["worth"] for row in as_rows(plan.actions)}
    steps = [] if contents.steps is None else as_rows(contents.steps)
    for row in steps:
        row["words"] = actions.get((row["action"], row["id"]), f"{row['action']} {row['id']}")
    order = [(row["action"], row["id"]) for row in steps] or list(actions)
    units = noticed_moves(whole) if len(plan.redispatch) else whole.in_all_states("gen").rename_axis("id")
    if len(units) > _UNIT_ROWS and contents.periods and plan.redispatch.empty:
        units = plan.in_all_states("gen")
    return tables | {
        "actions": [(actions.get(key, f"{key[0]} {key[1]}"), worth.get(key)) for key in order],
        "steps": steps,
        "verdict": verdict(steps),
        "step_notes": list(filter(is_on_steps, tables["notes"])),
        "first": REDISPATCH_FIRST * (REDISPATCH_FIRST in notes),
        "units": as_rows(units),
        "unit_buses": dict(zip(network.generators.id, network.buses.id[network.generators.bus], strict=True)),
        "setpoints": as_rows(whole.in_all_states("voltage_setpoints")),
        "remaining": as_rows(whole.remaining),
        "changes": changes_between(result),
    }
