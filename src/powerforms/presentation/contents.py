"""The data from which a report is rendered."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import pandas as pd

from powerforms.network.given import Id
from powerforms.presentation.scene import Scene, View
from powerforms.results.solution import Solution


@attrs.frozen(eq=False)
class Views:
    """The grid in one situation: as given, with the plan, and after the plan's remedy. Any may be missing."""

    given: View | None = None
    planned: View | None = None
    remedied: View | None = None


@attrs.frozen(eq=False, kw_only=True)
class PeriodFigures:
    """One period of a plan. A figure that was not worked out is None."""

    name: str
    hours: float
    load_mw: float
    objective: float
    loading_percent: float | None  # the worst with the plan
    redispatch_mw: float | None
    units_off: Sequence[Id]
    unit_buses: Mapping[Id, Id] | None = None  # where each unit is connected, if the plan splits a bus in any period
    # The power flow at the setpoints from which a redispatch is measured.
    given_loading_percent: float | None = None
    given_beyond: Sequence[str] = ()  # the branches and buses beyond a limit, in words
    has_no_power_flow_as_given: bool = False
    # The outages with the plan, before any remedy.
    unsafe_outages: Sequence[Id] | None = None
    violation_mva: float | None = None
    omission: str = ""  # why they could not be analysed


@attrs.frozen(eq=False, kw_only=True)
class Contents:
    """The data of a report. `studies.report` gathers it, and `presentation.html` renders it."""

    scene: Scene
    result: Solution | None  # with all its states
    plan: Solution | None  # the state that is shown, if it has a point
    state: str | None = None  # in words
    as_given: str = ""  # how the grid is run without the plan
    intact: Views
    periods: Sequence[PeriodFigures] = ()  # all of them, if the plan has several
    outages: pd.DataFrame | None = None  # from `contingencies`, the worst first
    emergency_factor: float = 1.0
    lost: Mapping[Id, str] = attrs.Factory(dict)  # what each outage takes out, in words
    after_outage: Mapping[Id, Views] = attrs.Factory(dict)
    remedies: Mapping[Id, dict[str, Any]] = attrs.Factory(dict)  # rows as in a result
    steps: pd.DataFrame | None = None
    rules: Sequence[str] = ()  # what else was assumed
    omissions: Sequence[str] = ()  # what could not be worked out, and why
    origin: Mapping[str, str] = attrs.Factory(dict)  # the command, version and digests that repeat the run
