"""The manual's table of what combines with what, made from the refusals that the sweep meets."""

import warnings
from pathlib import Path

from sweep.settings import BY_NAME, SETTINGS, accepted, pairs
from sweep.sources import grid_of

PAGE = Path(__file__).parents[2] / "docs" / "combinations.md"
_HEAD = "| Option | Takes effect with | Is refused with |"


def table(source="pandapower"):
    """A pandapower net has every kind of element that an option needs."""
    grid, refused = grid_of(source, 0), {setting.name: [] for setting in SETTINGS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for first, second in pairs():
            if accepted(grid, [BY_NAME[first], BY_NAME[second]])[1]:
                refused[first].append(second)
                refused[second].append(first)
    lines = [_HEAD, "|---|---|---|"]
    for setting in SETTINGS:
        needs = [option for option in setting.needs[0] if option != "outages"]
        cells = [[setting.name], needs, refused[setting.name]]
        lines.append("| " + " | ".join(", ".join(f"`{name}`" for name in cell) for cell in cells) + " |")
    return "\n".join(lines) + "\n"


def page_with(new_table):
    before, _, rest = PAGE.read_text(encoding="utf-8").partition(_HEAD)
    return before + new_table + rest[rest.index("\n\n") + 1 :]
