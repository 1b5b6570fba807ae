"""What the outages do to a plan."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.limits.rows import POWER_FLOW
from powerforms.network.given import Id
from powerforms.powerflow.rules import ROUNDING
from powerforms.results.solution import COLUMNS, table
from powerforms.security.assessment import Assessment
from powerforms.security.corrective.options import Remedy

Worst = dict[int, tuple[float, Id]]


@attrs.frozen(eq=False)
class Outcome:
    """The violations and the corrective actions of a plan, in all of its states."""

    violation_mva: float
    remaining: pd.DataFrame  # a row for each limit that is broken, the worst first, and for each lacking power flow
    remedies: Mapping[str, Mapping[int, Remedy]] = attrs.Factory(dict)  # by state and outage
    violated_before: int | None = None  # how many outages broke a limit where its solve began, without security
    is_settled: bool = True  # or its solve was cut short, and its duals are those of a step
    # By state and name of an own limit: for each member, its worst value after an outage in per unit, and that outage.
    worst: Mapping[str, Mapping[str, Worst]] = attrs.Factory(dict)

    @classmethod
    def of(cls, assessments: Mapping[str, Assessment]) -> "Outcome":
        """Sum up an assessment of all outages in each state."""
        rows, total = list[tuple](), 0.0
        for state, assessment in assessments.items():
            broken = assessment.remaining
            total += float(assessment.criterion.mva(broken.outage, broken.limit) @ broken.excess)
            rows += _rows(assessment, state or np.nan)
        rows.sort(key=lambda row: row[0])
        remaining = table("remaining")
        if rows:
            remaining = pd.DataFrame([row[1:] for row in rows], columns=COLUMNS["remaining"], dtype=object)
            remaining = remaining.astype({"value": float, "allowed": float})
        remedies = {state: each.remedies for state, each in assessments.items()}
        worst = {
            state: {name: _worst(each, name) for name in each.criterion.layout.own}
            for state, each in assessments.items()
        }
        return cls(total, remaining, remedies, worst=worst)


def _rows(assessment: Assessment, state: Any) -> list[tuple]:
    """Return the rows of `remaining` for one state, each behind the key by which they are sorted."""
    criterion, layout = assessment.criterion, assessment.criterion.layout
    broken = assessment.remaining
    broken = broken.rows(broken.excess > ROUNDING)  # as in the analysis of the plan
    ids = [outage.id for outage in criterion.outages]
    scale, allowed = layout.scale(criterion.outages, broken.outage, broken.limit), layout.allowed[broken.limit]
    element, limit, unit = layout.labels(broken.limit)
    rows = zip(
        (-criterion.mva(broken.outage, broken.limit) * broken.excess).tolist(),
        [ids[at] for at in broken.outage.tolist()],
        element,
        limit,
        (scale * (allowed + broken.excess)).tolist(),
        (scale * allowed).tolist(),
        unit,
        [state] * len(broken),
        strict=True,
    )
    return [
        *rows,
        *((-np.inf, ids[at], np.nan, POWER_FLOW, np.nan, np.nan, np.nan, state) for at in assessment.excused),
    ]


def _worst(assessment: Assessment, name: str) -> Worst:
    """Find, for each member of an own limit, the outage that takes it furthest towards or beyond one of its sides."""
    criterion, values = assessment.criterion, assessment.own_values(name)
    family = criterion.layout.own[name]
    excess, worst = criterion.layout.excess(values, family.allowed[:, None]), Worst()
    nearest = excess.max(axis=1, initial=-np.inf)
    for row in np.argsort(nearest, kind="stable").tolist():  # so that the worse side of a member comes last
        if nearest[row] > -np.inf:
            number = int(excess[row].argmax())
            worst[int(family.member[row])] = family.sign[row] * values[row, number], criterion.outages[number].id
    return worst
