"""Regenerate the tables of docs/results.md from the schema: `python tests/results/reference_page.py`."""

import json
from pathlib import Path

import attrs

from powerforms.basics.notes import CODES
from powerforms.results.schema import SECTIONS
from powerforms.results.solution import StateTables

PAGE = Path(__file__).parents[2] / "docs" / "results.md"
MARK = "<!-- tests/results/reference_page.py writes what follows, from results/schema.py and basics/notes.py -->"
EMPTY = {"table": "no rows", "list": "`[]`", "object": "`{}`", "arrays": "`{}`", "states": "`{}`"}


def markdown(heads, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (heads, ["---"] * len(heads), *rows))


def default_of(key):
    if key.is_derived:
        return "computed"
    if key.kind == "text" and key.is_required:
        return ""
    return EMPTY.get(key.kind) or f"`{json.dumps(key.default)}`"


def row_of(key):
    name = f"[`{key.name}`](#table-{key.name})" if key.kind == "table" else f"`{key.name}`"
    description = key.description
    if key.kind == "states":
        bus, gen, branch, *others = (f"`{name}`" for name in attrs.fields_dict(StateTables))
        description += f": {bus}, {gen} and {branch}, and where they are not empty {', '.join(others)}"
    return name, key.unit, default_of(key), description


def columns_of(key):
    rows = [(f"`{column.name}`", column.unit, column.description) for column in key.columns]
    if key.index:
        rows.insert(0, ("`id`", "", f"The {key.index}"))
    return f"### Table `{key.name}`\n\n{markdown(('Column', 'Unit', 'Meaning'), rows)}"


def current_page():
    parts = [PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK]
    for title, keys in SECTIONS.items():
        parts += [f"## {title}", markdown(("Key", "Unit", "Default", "Meaning"), map(row_of, keys))]
        parts += [columns_of(key) for key in keys if key.kind == "table"]
    codes = [(f"`{code}`", meaning) for code, meaning in CODES.items()]
    parts += ["## Codes of notes", markdown(("Code", "Meaning"), codes)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
