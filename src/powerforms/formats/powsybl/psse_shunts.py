"""The steps of PSS/E's switched shunts.

pypowsybl adds the capacitors of a shunt to its reactors, overlooks the combinations that ADJM = 1 allows, and moves
BINIT to the nearest step. So it is given a placeholder record with the right number of steps, and the susceptance of
each step is set once the network is loaded.
"""

from itertools import accumulate
from typing import Any, NamedTuple

from powerforms.errors import InputError
from powerforms.formats.powsybl.records import Case, Record
from powerforms.network.regulation import MOST_STEPS

_SAME_MVAR = 1e-4  # BINIT is on a step if it is this close to it


class Block(NamedTuple):
    """A block of equal steps of a switched shunt."""

    steps: int
    mvar: float  # of each step, at 1 pu; negative for a reactor


class Bank(NamedTuple):
    """The susceptances that a switched shunt can take, and its present one."""

    levels: list[float]  # the Mvar that the shunt can have in total, in ascending order and with BINIT among them
    present: float  # BINIT
    between_steps: bool = False  # its blocks do not add up to BINIT
    why_fixed: str = ""


def shunt_id(shunt: Record) -> str:
    """Return the id that pypowsybl gives a switched shunt, without its blanks."""
    return f"B{shunt.buses()[0]}-SwSH{shunt.text('shntid') or 1}".replace(" ", "")


def stated_blocks(shunt: Record) -> int:
    """Count the blocks before the first one with N or B of 0, which ends the list."""
    return next((k - 1 for k in range(1, 9) if not (shunt[f"n{k}"] and shunt[f"b{k}"])), 8)


def blocks_of(shunt: Record) -> list[Block]:
    """Return the blocks that are in service, in the order of the record."""
    numbers = [k for k in range(1, stated_blocks(shunt) + 1) if shunt[f"s{k}"]]
    if any(shunt[f"n{k}"] < 0 or shunt[f"n{k}"] % 1 for k in numbers):
        raise InputError(f"a block of the switched shunt at bus {shunt.buses()[0]} has no whole number of steps")
    return [Block(int(shunt[f"n{k}"]), shunt[f"b{k}"]) for k in numbers]


def bank_of(shunt: Record) -> Bank:
    """Return the levels of a switched shunt from its record, with the reason if it cannot be switched."""
    present, blocks = shunt["binit"], blocks_of(shunt)
    levels = None
    if sum(block.steps for block in blocks) <= MOST_STEPS:
        levels = _in_any_combination(blocks) if shunt["adjm"] else _in_input_order(blocks)
    if levels is None:
        return Bank(sorted({0.0, present}), present, why_fixed=f"it has more than {MOST_STEPS} steps")
    if not blocks:
        return Bank(sorted({0.0, present}), present, why_fixed="its record has no block of steps in service")
    others = {level for level in levels if abs(level - present) > _SAME_MVAR}
    return Bank(sorted(others | {present}), present, between_steps=others == levels)


def _in_input_order(blocks: list[Block]) -> set[float]:
    """Return the totals for ADJM = 0, where steps come on in the order of the record.

    All reactors are off before a capacitor is on.
    """
    steps = [block.mvar for block in blocks for _ in range(block.steps)]
    reactors, capacitors = [step for step in steps if step < 0], [step for step in steps if step > 0]
    return {0.0, *accumulate(reactors), *accumulate(capacitors)}


def _in_any_combination(blocks: list[Block]) -> set[float] | None:
    """Return the totals for ADJM = 1, where any number of each block's steps may be on, or None if too many."""
    totals = {0.0}
    for block in blocks:
        totals = {round(total + on * block.mvar, 9) for total in totals for on in range(block.steps + 1)}
        if len(totals) > MOST_STEPS + 1:
            return None
    return totals


def take_banks(case: Case) -> dict[Record, Bank]:
    """Read each switched shunt, and leave a placeholder from which pypowsybl makes one section for each level."""
    banks = {shunt: bank_of(shunt) for shunt in case["swshunt"]}
    for shunt, bank in banks.items():
        shunt.update(**{f"{field}{k}": 0 for k in range(2, 9) for field in "nb"})
        shunt.update(adjm=0, s1=1, n1=len(bank.levels) - 1, b1=1)
    return banks


def set_sections(net: Any, banks: dict[Record, Bank]) -> dict[str, str]:
    """Give the placeholders their true sections. Return the reason for each shunt that cannot be switched, by id."""
    if not banks:
        return {}
    levels = net.get_shunt_compensators(attributes=["voltage_level_id"]).voltage_level_id
    kv = levels.map(net.get_voltage_levels(attributes=["nominal_v"]).nominal_v).to_dict()
    ids = {label.replace(" ", ""): label for label in kv}
    found = {}
    for shunt, bank in banks.items():
        if ids.get(shunt_id(shunt)) in found:
            raise InputError(
                f"bus {shunt.buses()[0]} has two switched shunts, which needs version 35 and an id for each"
            )
        if shunt_id(shunt) in ids:
            found[ids[shunt_id(shunt)]] = bank
        elif shunt["stat"] and any(bank.levels):
            raise InputError(f"pypowsybl drops the switched shunt at bus {shunt.buses()[0]}, so it is not modelled")
    if found:
        rows = [
            (label, section, mvar / (kv[label] * kv[label]))
            for label, bank in found.items()
            for section, mvar in enumerate(bank.levels, 1)
        ]
        labels, sections, siemens = map(list, zip(*rows, strict=True))
        net.update_non_linear_shunt_compensator_sections(id=labels, section=sections, b=siemens)
        counts = [1 + bank.levels.index(bank.present) for bank in found.values()]
        net.update_shunt_compensators(id=list(found), section_count=counts)
    reasons = {shunt: bank.why_fixed if shunt["stat"] else "it is out of service" for shunt, bank in banks.items()}
    return {ids.get(shunt_id(shunt), shunt_id(shunt)): reason for shunt, reason in reasons.items() if reason}
