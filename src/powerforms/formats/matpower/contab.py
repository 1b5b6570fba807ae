"""MATPOWER's change tables, as far as they list outages."""

import re
from collections import defaultdict

import numpy as np

from powerforms.errors import InputError
from powerforms.formats.matpower.columns import CONSTANTS
from powerforms.formats.matpower.text import read_table, statements
from powerforms.network.given import Id

_TABLES = (
    "CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH CT_TLOAD CT_TAREALOAD CT_TGENCOST CT_TAREAGENCOST"
)
_NAMES = CONSTANTS | {"CT_REP": 1, "CT_REL": 2, "CT_ADD": 3} | {name: at for at, name in enumerate(_TABLES.split(), 1)}


def read_contab(source: str, name: str) -> list[list[Id]]:
    """Read a change table, and return the ids that each of its labels takes out of service.

    A row of the table is: label, probability, table, row, column, type, value.
    """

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
    to_zero = np.isin(kind, (_NAMES["CT_REP"], _NAMES["CT_REL"])) & (value == 0)
    branch = (table == _NAMES["CT_TBRCH"]) & (column == _NAMES["BR_STATUS"]) & to_zero
    unit = (table == _NAMES["CT_TGEN"]) & (column == _NAMES["GEN_STATUS"]) & to_zero
    for at in np.flatnonzero(~((branch | unit) & (row >= 1) & (row < 2**53) & (row == np.round(row)))):
        raise InputError(
            f"{name}, line {tables[0].lines[at]}: contingency {label[at]:g} does not set one BR_STATUS or GEN_STATUS "
            "to 0, and no other change is modelled"
        )
    groups = defaultdict[float, list[Id]](list)
    for key, number, is_unit in zip(label.tolist(), row.astype(int).tolist(), unit, strict=True):
        groups[key].append(f"gen:{number}" if is_unit else number)
    return list(groups.values())
