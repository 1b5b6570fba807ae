"""What the outages do to a plan."""

from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd

from powerforms.limits.layout import GREATEST_VOLTAGE, LEAST_VOLTAGE
from powerforms.powerflow.violations import ROUNDING
from powerforms.results.solution import COLUMNS, table
from powerforms.security.assessment import Assessment
from powerforms.security.corrective.levers import Remedy


@attrs.frozen(eq=False)
class Outcome:
    violation_mva: float
    remaining: pd.DataFrame  # a row for each limit that is broken, the worst first, and for each lacking power flow
    remedies: Mapping[str, Mapping[int, Remedy]] = attrs.Factory(dict)  # by state and outage
    violated_before: int | None = None  # how many outages broke a limit where its solve began, without security
    is_settled: bool = True  # or its solve was cut short, and its duals are those of a step

    @classmethod
    def of(cls, assessments: Mapping[str, Assessment]) -> "Outcome":
        """From an assessment of all outages in each state."""
        rows, total = list[tuple](), 0.0
        for name, assessment in assessments.items():
            criterion, broken = assessment.criterion, assessment.remaining
            total += float(criterion.mva(broken.outage, broken.limit) @ broken.excess)
            broken = broken.rows(broken.excess > ROUNDING)  # as in the analysis of the plan
            buses, branches, ids = (
                criterion.network.buses,
                criterion.network.branches,
                [each.id for each in criterion.outages],
            )
            starts = [criterion.layout[name].start for name in (GREATEST_VOLTAGE, LEAST_VOLTAGE)]
            kind = np.searchsorted(starts, broken.limit, "right")
            mva = criterion.mva(broken.outage, broken.limit)
            scale, allowed = np.where(kind == 0, mva, 1), criterion.layout.allowed[broken.limit]
            rows += zip(
                (-mva * broken.excess).tolist(),
                [ids[at] for at in broken.outage.tolist()],
                np.concatenate([branches.id, buses.id, buses.id])[broken.limit],
                np.array(["rating", "greatest voltage", "least voltage"], object)[kind],
                (scale * abs(allowed + broken.excess)).tolist(),
                (scale * abs(allowed)).tolist(),
                np.array(["MVA", "pu", "pu"], object)[kind],
                [name or np.nan] * len(broken),
                strict=True,
            )
            rows += [
                (-np.inf, ids[at], np.nan, "power flow", np.nan, np.nan, np.nan, name or np.nan)
                for at in assessment.excused
            ]
        rows.sort(key=lambda row: row[0])
        remaining = table("remaining")
        if rows:
            remaining = pd.DataFrame([row[1:] for row in rows], columns=COLUMNS["remaining"], dtype=object)
            remaining = remaining.astype({"value": float, "allowed": float})
        return cls(total, remaining, {name: each.remedies for name, each in assessments.items()})
