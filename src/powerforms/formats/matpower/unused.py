"""Notes on the columns of a case that hold data which is not used."""

import re

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some
from powerforms.formats.matpower.case import Case
from powerforms.formats.matpower.columns import COLUMNS, INPUT_WIDTH, SOLVED_WIDTHS
from powerforms.formats.matpower.fields import changes_the_problem
from powerforms.network.caveats import Caveat, Topic

_RESULT_HEADING = re.compile(r"(?:lam|mu).*|[pq]_?(?:f|t|fr|from|to)", re.IGNORECASE)
_CONVERTER_HEADING = re.compile(r"conv(?:_[a-z])?", re.IGNORECASE)  # of MATPOWER's variant FUBM
_COST_TABLES = ("gencost", "dclinecost")


def extra_columns(case: Case) -> list[str]:
    """Name each column that holds data, and is neither one of the format's inputs nor a result of MATPOWER's.

    Raise `InputError` if its heading shows that it changes the problem.
    """
    found = []
    for table, inputs in INPUT_WIDTH.items():
        values, headings = case[table], case.headings.get(table, ())
        width, known = values.shape[1], len(COLUMNS[table])
        is_solved = width in SOLVED_WIDTHS.get(table, ()) or width > known
        for column in range(inputs, width):
            heading = headings[column] if len(headings) == width else ""
            is_result = is_solved and column < known and (not heading or _RESULT_HEADING.fullmatch(heading))
            if is_result or not len(rows := np.flatnonzero(_is_stated(values[:, column]))):
                continue
            if table == "branch" and _CONVERTER_HEADING.fullmatch(heading):
                raise InputError(
                    f"{case.where(table, rows[0])}: the column {heading} marks a converter, and DC grids are not "
                    "modelled; state the link as a row of dcline"
                )
            if changes_the_problem(heading):
                raise InputError(
                    f"{case.where(table, rows[0])}: the column {heading} is not modelled; remove it to solve the case "
                    "without it"
                )
            found.append(f"{table} column {column + 1} ({heading})" if heading else f"{table} column {column + 1}")
    return found


def unused_notes(case: Case) -> list[str]:
    """Return the notes that concern every study."""
    notes = []
    if columns := extra_columns(case):
        notes.append(f"These extra columns are not read, so no result takes them into account: {some(columns, 40)}.")
    for table in _COST_TABLES:
        model, terms = case.column(table, "MODEL"), case.column(table, "NCOST")
        values = case[table][:, 4:]
        is_beyond = np.arange(values.shape[1]) >= np.where(model == 1, 2 * terms, terms)[:, None]
        if rows := _rows(np.count_nonzero(is_beyond & _is_stated(values), axis=1) > 0):
            notes.append(f"These rows of {table} have more values than NCOST says, and the rest is not read: {rows}.")
    if rows := _rows(~np.isin(case.column("branch", "BR_STATUS"), (0, 1))):
        notes.append(
            f"These branches have a BR_STATUS other than 0 or 1: {rows}. One above 0 is taken as in service, and its "
            "admittance is not scaled by its status as it would be in MATPOWER."
        )
    has_points = np.any([_in_running_units(case, name) for name in ("QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX")], axis=0)
    if rows := _rows(has_points & (case.column("gen", "PC1") == case.column("gen", "PC2"))):
        notes.append(f"The capability curves of these generators are not used, because PC1 equals PC2: {rows}.")
    return notes


def unused_caveats(case: Case) -> tuple[Caveat, ...]:
    """Return the notes that concern only schedules, commitment or outages."""
    caveats = []

    def add(topic: Topic, where: Array, text: str) -> None:
        if rows := _rows(where):
            caveats.append(Caveat(topic, text.format(rows=rows)))

    rates = {
        name: _in_running_units(case, name) & np.isfinite(case.column("gen", name))
        for name in ("RAMP_AGC", "RAMP_10", "RAMP_30", "RAMP_Q")
    }
    has_rate = np.any(list(rates.values()), axis=0)
    ramps = f"The ramp rates of the case ({', '.join(name for name, rows in rates.items() if rows.any())}) are not used"
    add("periods", has_rate, ramps + "; only the option ramp limits ramping. Generators that have one: {rows}.")
    add("outages", has_rate, ramps + " to limit the response to an outage. Generators that have one: {rows}.")
    add(
        "outages",
        _in_running_units(case, "APF"),
        "The participation factors (APF) are not used to share the slack. Generators that have one: {rows}.",
    )

    for table in ("branch", "ne_branch"):
        normal, short_term, emergency = (case.column(table, f"RATE_{letter}") for letter in "ABC")
        add(
            "outages",
            _is_stated(short_term) & (short_term != np.where(emergency > 0, emergency, normal)),
            "RATE_B is not used: the limit after an outage comes from RATE_C, or from RATE_A where that is 0. "
            f"Rows of {table} whose RATE_B differs from it: {{rows}}.",
        )
        add("outages", ~(emergency >= 0), f"A RATE_C that is negative or NaN is taken as 0. Rows of {table}: {{rows}}.")

    running = case.column("gen", "GEN_STATUS") > 0
    if len(case["gencost"]) in (len(running), 2 * len(running)) and len(running):
        startup, shutdown = (case.column("gencost", name).reshape(-1, len(running)) for name in ("STARTUP", "SHUTDOWN"))
        add(
            "commitment",
            running & _is_stated(shutdown).any(axis=0),
            "Shutdown costs (SHUTDOWN) are not counted, so stopping a unit is free. Generators that have one: {rows}.",
        )
        add(
            "commitment",
            running & (np.isnan(startup[0]) | _is_stated(startup[1:]).any(axis=0)),
            "A start-up cost that is NaN, or stands in a row of reactive costs, is not counted. Generators: {rows}.",
        )

    hours = case["time_elapsed"]
    if hours.size > 1 or ((hours != 1).any() and not len(case["storage"])):
        text = "time_elapsed counts only as one number, in a case with storage. Give the periods' lengths as hours."
        caveats.append(Caveat("periods", text))
    return tuple(caveats)


def _is_stated(values: Array) -> Array:
    return (values != 0) & ~np.isnan(values)


def _in_running_units(case: Case, column: str) -> Array:
    return _is_stated(case.column("gen", column)) & (case.column("gen", "GEN_STATUS") > 0)


def _rows(where: Array) -> str:
    return some(np.flatnonzero(where) + 1)
