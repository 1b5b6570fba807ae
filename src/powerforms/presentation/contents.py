"""All that a report is made from."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import pandas as pd

from powerforms.network.given import Id
from powerforms.presentation.scene import Scene, View
from powerforms.results.solution import Solution


@attrs.frozen(eq=False)
class Views:
    """The grid in one situation: as given, with the plan, and after the plan's remedy. Any may be lacking."""

    given: View | None = None
    planned: View | None = None
    remedied: View | None = None


@attrs.frozen(eq=False, kw_only=True)
class Contents:
    scene: Scene
    result: Solution | None  # with all its states
    plan: Solution | None  # the state that is shown, if it has a point
    state: str | None = None  # in words
    as_given: str = ""  # how the grid is run without the plan
    intact: Views
    outages: pd.DataFrame | None = None  # from `contingencies`, the worst first
    emergency_factor: float = 1.0
    lost: Mapping[Id, str] = attrs.Factory(dict)  # what each outage takes out, in words
    after_outage: Mapping[Id, Views] = attrs.Factory(dict)
    remedies: Mapping[Id, dict[str, Any]] = attrs.Factory(dict)  # rows as in a result
    steps: pd.DataFrame | None = None
    rules: Sequence[str] = ()  # what else was assumed
    omissions: Sequence[str] = ()  # what could not be worked out, and why
    origin: Mapping[str, str] = attrs.Factory(dict)  # with which to repeat it
