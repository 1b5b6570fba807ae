"""MATPOWER's change tables, as far as they list single branch outages."""

import re

import numpy as np

from powerforms.errors import InputError
from powerforms.formats.matpower.columns import CONSTANTS
from powerforms.formats.matpower.text import read_table, statements

_TABLES = (
    "CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH CT_TLOAD CT_TAREALOAD CT_TGENCOST CT_TAREAGENCOST"
)
_NAMES = CONSTANTS | {"CT_REP": 1, "CT_REL": 2, "CT_ADD": 3} | {name: at for at, name in enumerate(_TABLES.split(), 1)}


def read_contab(source: str, name: str) -> list[int]:
    """The 1-based rows of the branches. A row of the table is: label, probability, table, row, column, type, value."""

    def constant(text: str) -> float:
        if text not in _NAMES:
            raise InputError(f"{text} is not known")
        return _NAMES[text]

    tables = []
    for statement in statements(source, name):
        if found := re.fullmatch(r"\w+\s*=\s*\[(.*)\]", statement.text, re.DOTALL):
            tables.append(read_table(found[1], statement.line, lambda line: f"{name}, line {line}", constant))
        elif not re.fullmatch(
            r"function\b.*|define_constants|end|return|\[[^=]*\]\s*=\s*idx_\w+", statement.text, re.DOTALL
        ):
            raise InputError(
                f"{name}, line {statement.line}: a list of outages holds one change table and nothing else"
            )
    if len(tables) != 1 or tables[0].values.shape[1] != 7 or tables[0].lines is None:
        raise InputError(f"{name}: not a change table: one table of seven columns is needed")
    label, _, table, row, column, kind, value = tables[0].values.T
    outage = (table == _NAMES["CT_TBRCH"]) & (column == _NAMES["BR_STATUS"]) & (kind < 3) & (value == 0)
    _, same, count = np.unique(label, return_inverse=True, return_counts=True)
    for at in np.flatnonzero(~(outage & (row >= 1) & (row % 1 == 0) & (count[same] == 1))):
        raise InputError(
            f"{name}, line {tables[0].lines[at]}: contingency {label[at]:g} is not the outage of one branch, "
            "and only those are modelled"
        )
    return row.astype(int).tolist()
