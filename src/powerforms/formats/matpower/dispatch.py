"""MATPOWER's generators and DC lines, with their costs and linear side constraints."""

from collections.abc import Callable, Iterator

import numpy as np

from powerforms.basics.arrays import Array, labels
from powerforms.basics.notes import Note
from powerforms.errors import InputError
from powerforms.formats.matpower.case import Case
from powerforms.formats.matpower.storage import storage_units
from powerforms.network.assemble import negative_losses
from powerforms.network.costs import Costs, CostTable
from powerforms.network.data import Couplings, Generators

Row = tuple[str, dict[int, float], float, float]

_HIGHEST_DEGREE = 10


def read_dispatch(case: Case, locate: Callable[[str, str], Array]) -> tuple[Generators, Costs, Couplings, list[str]]:
    """Return the generators, their costs and couplings, and notes on them.

    The case's generators come first, then the from ends of the DC lines, then their to ends, then storage.
    """
    bus, tail, head = locate("gen", "GEN_BUS"), locate("dcline", "F_BUS"), locate("dcline", "T_BUS")
    case.require_numbers("gen", np.ones(len(bus), bool), "GEN_STATUS")
    case.require_numbers("dcline", np.ones(len(tail), bool), "BR_STATUS")
    online = (case.column("gen", "GEN_STATUS") > 0) & (bus >= 0)
    linked = (case.column("dcline", "BR_STATUS") > 0) & (tail >= 0) & (head >= 0)
    case.require_numbers("gen", online, "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX", "PMIN PMAX QMIN QMAX")
    case.require_numbers("dcline", linked, "LOSS0 LOSS1", "PMIN PMAX QMINF QMAXF QMINT QMAXT")
    for quantity in "PQ":
        case.require_order("gen", online, f"{quantity}MIN", f"{quantity}MAX")
    for low, high in (("PMIN", "PMAX"), ("QMINF", "QMAXF"), ("QMINT", "QMAXT")):
        case.require_order("dcline", linked, low, high)
    least_sent, most_sent = _limits_at_from_end(case, linked)

    def gen(name: str) -> Array:
        return case.column("gen", name)[online] / case.base_mva

    def dcline(name: str) -> Array:
        return case.column("dcline", name)[linked] / case.base_mva

    rows, lines = np.flatnonzero(online), np.flatnonzero(linked)
    free = np.full(len(lines), np.inf)
    ends = [f"dcline:{line + 1}:{end}" for end in ("from", "to") for line in lines]
    generators = Generators(
        id=labels([*(rows + 1).tolist(), *ends]),
        bus=np.r_[bus[online], tail[linked], head[linked]],
        p_min=np.r_[gen("PMIN"), -most_sent / case.base_mva, -free],
        p_max=np.r_[gen("PMAX"), -least_sent / case.base_mva, free],
        q_min=np.r_[gen("QMIN"), dcline("QMINF"), dcline("QMINT")],
        q_max=np.r_[gen("QMAX"), dcline("QMAXF"), dcline("QMAXT")],
        sign=np.ones(len(rows) + len(ends)),
    )
    generators = Generators.joined([generators, storage_units(case, locate)])
    count = len(generators)
    loads = list(_power_factors(generators, len(rows)))
    couplings = [*_capability_curves(case, rows, count), *loads]
    for start, line in enumerate(lines, len(rows)):
        fixed, share = case.column("dcline", "LOSS0")[line] / case.base_mva, case.column("dcline", "LOSS1")[line]
        couplings.append((f"dcline:{line + 1}", {start: 1 - share, start + len(lines): 1}, -fixed, -fixed))
    costs, notes = _costs(case, rows, lines, count)
    sent = np.array([least_sent, most_sent])
    losses = case.column("dcline", "LOSS0")[lines] + np.nan_to_num(case.column("dcline", "LOSS1")[lines] * sent)
    notes += negative_losses([f"dcline:{line + 1}" for line in lines[(losses < 0).any(axis=0)]])
    if loads:
        notes.append(f"{len(loads)} generators are dispatchable loads in MATPOWER's sense and keep their power factor.")
    return generators, costs, Couplings.of(couplings, count), notes


def _limits_at_from_end(case: Case, linked: Array) -> tuple[Array, Array]:
    """Return the least and the greatest PF, in MW, of each DC line in service.

    In MATPOWER and PowerModels a limit holds at the end that sends, so a negative PMIN or PMAX is a limit on PT.
    """
    fixed, share = case.column("dcline", "LOSS0"), case.column("dcline", "LOSS1")
    limits = np.array([case.column("dcline", name) for name in ("PMIN", "PMAX")])
    is_reverse = (limits < 0) & linked
    case.require("dcline", (share < 1) | ~is_reverse[0], "LOSS1", "{value} leaves no power, so PMIN cannot be negative")
    least, most = np.divide(limits + fixed, 1 - share, out=limits, where=is_reverse)
    case.require("dcline", (least <= most) | ~linked, "PMIN", "with its losses, no flow lies between {value} and PMAX")
    return least[linked], most[linked]


def _capability_curves(case: Case, rows: Array, count: int) -> Iterator[Row]:
    """Yield the sides of the PQ trapezoid through (PC1, QC1) and (PC2, QC2).

    As in MATPOWER, a level side counts too if it lies inside QMIN and QMAX.
    """
    p1, p2 = (case.column("gen", name)[rows] / case.base_mva for name in ("PC1", "PC2"))
    for side, sign in (("MAX", 1), ("MIN", -1)):
        q1, q2 = (case.column("gen", f"QC{point}{side}")[rows] / case.base_mva for point in "12")
        is_inside = sign * q1 < sign * case.column("gen", f"Q{side}")[rows] / case.base_mva
        for at in np.flatnonzero((p1 != p2) & ((q1 != q2) | is_inside)).tolist():
            slope = (q2[at] - q1[at]) / (p2[at] - p1[at])
            terms = {at: -sign * slope, count + at: sign}
            yield f"capability curve of generator {rows[at] + 1}", terms, -np.inf, sign * (q1[at] - slope * p1[at])


def _power_factors(generators: Generators, real: int) -> Iterator[Row]:
    """Yield the rows that keep the power factor of each dispatchable load (PMIN < 0 = PMAX, one Q limit at zero)."""
    g = generators
    loads = (g.p_min < 0) & (g.p_max == 0) & ((g.q_min == 0) != (g.q_max == 0))
    for at in np.flatnonzero(
        (loads & np.isfinite(g.p_min) & np.isfinite(g.q_min) & np.isfinite(g.q_max))[:real]
    ).tolist():
        ratio = (g.q_min[at] + g.q_max[at]) / g.p_min[at]
        yield f"power factor of generator {g.id[at]}", {at: -ratio, len(g) + at: 1}, 0, 0


def _costs(case: Case, rows: Array, lines: Array, count: int) -> tuple[Costs, list[str]]:
    table = CostTable(count, case.base_mva)
    notes: list[str] = []
    listed, priced = len(case["gen"]), len(case["gencost"])
    entries = np.arange(len(rows))
    if not priced:
        table.add_polynomials(entries, np.tile([0.0, 1.0], (len(rows), 1)), [""] * len(rows))
        notes.append(Note("The case has no gencost: total generation in MW is minimised.", "default_costs"))
    elif priced not in (listed, 2 * listed):
        raise InputError(f"{case.where('gencost', 0)}: {priced} cost rows for {listed} generators")
    else:
        _add_costs(table, case, "gencost", rows, entries, 1)
        if priced == 2 * listed and case.is_for_powermodels:
            notes.append(
                f"MATPOWER refuses a bus of type 0, so the file is read as PowerModels reads it: its {listed} rows of "
                "reactive costs are passed over. Give every bus a type from 1 to 4 to have them count."
            )
        elif priced == 2 * listed:
            _add_costs(table, case, "gencost", rows + listed, entries + count, 1)
    if len(case["dclinecost"]) not in (0, len(case["dcline"])):
        raise InputError(f"{case.where('dclinecost', 0)}: the rows do not match those of dcline")
    if len(case["dclinecost"]):
        _add_costs(table, case, "dclinecost", lines, len(rows) + np.arange(len(lines)), -1)
    return table.costs(), notes + table.notes()


def _add_costs(table: CostTable, case: Case, name: str, rows: Array, entries: Array, sign: float) -> None:
    model, terms, data = case.column(name, "MODEL"), case.column(name, "NCOST"), case[name][:, 4:]
    unused = ~np.isin(np.arange(len(model)), rows)
    case.require(name, np.isin(model, (1, 2)) | unused, "MODEL", "{value} is neither 1 (piecewise) nor 2 (polynomial)")
    width = np.where(model == 1, 2 * terms, terms)
    fits = (terms == np.round(terms)) & (terms >= 0) & (width <= data.shape[1])
    case.require(name, fits | unused, "NCOST", "the row does not hold {value} terms")
    moderate = (model == 1) | (terms <= _HIGHEST_DEGREE + 1)
    case.require(name, moderate | unused, "NCOST", f"polynomials above degree {_HIGHEST_DEGREE} are not supported")
    used = np.arange(data.shape[1]) < width[:, None]
    case.require(name, ((abs(data) < 1e30) | ~used).all(axis=1) | unused, "COST", "a value is not a usable number")

    smooth = model[rows] == 2
    column = terms[rows[smooth], None].astype(int) - 1 - np.arange(data.shape[1])
    rising = np.where(column >= 0, np.take_along_axis(data[rows[smooth]], column.clip(min=0), axis=1), 0)
    if rising.size:
        table.add_polynomials(entries[smooth], rising, [case.where(name, row) for row in rows[smooth]], sign)
    for row, entry in zip(rows[~smooth], entries[~smooth], strict=True):
        power, cost = data[row, : int(width[row])].reshape(-1, 2).T
        table.add_curve(entry, power, cost, case.where(name, row), sign)
