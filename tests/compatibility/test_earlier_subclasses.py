"""A subclass may use names that `OPF` and `OTS` took later."""

import attrs
import pytest
from grids import RING

import powerforms as pf

LATER = [
    *("enforce_q_limits", "slack", "violation_cost", "corrective_actions", "corrective_ramp", "short_term_factor"),
    *("taps", "shunts", "tap_cost", "periods", "hours", "ramp", "commitment", "final_soc"),
    *("splittable", "max_splits", "max_changes"),
]
HELPERS = ["_cost", "_states", "_topology", "_horizon"]


@pytest.mark.parametrize("parent", [pf.OPF, pf.OTS])
@pytest.mark.parametrize("as_fields", [False, True])
def test_its_own_names_keep_their_values_and_change_nothing(parent, as_fields):
    own = type("Own", (parent,), dict.fromkeys(LATER + HELPERS, 24) | {"__annotations__": dict.fromkeys(LATER, int)})
    problem = (attrs.frozen(slots=False, eq=False, kw_only=True)(own) if as_fields else own)(RING, pf.DC())
    assert {getattr(problem, name) for name in LATER} == {24}
    assert problem.solve().objective == pytest.approx(parent(RING, pf.DC()).solve().objective)


@pytest.mark.parametrize("option", [{"slack": 24}, {"violation_cost": -1}, {"max_splits": -1}])
def test_the_options_themselves_are_still_checked(option):
    with pytest.raises(pf.InputError, match=next(iter(option))):
        pf.OTS(RING, **option)
