"""A result that an earlier release has pickled lacks the fields that came later."""

import pickle

import attrs
from grids import RING

import powerforms as pf


def restored(instance, without, **changed):
    state = {name: value for name, value in attrs.asdict(instance, recurse=False).items() if name not in without}
    blank = object.__new__(type(instance))
    blank.__setstate__(state | changed)
    return blank


def test_the_fields_that_a_pickle_lacks_get_their_defaults():
    day = pf.OPF(RING, pf.DC(), periods=[1, 0.9]).solve()
    assert pickle.loads(pickle.dumps(day)).to_dict() == day.to_dict()
    states = {name: restored(state, ["splits"]) for name, state in day.states.items()}
    changed = {"states": states, "notes": ["The time limit ran out."], "remedies": day.remedies.drop(columns="levers")}
    old = restored(day, ["steps_state", "levers", "limits", "statistics"], **changed)
    assert old.note_codes == ["out_of_time"]
    assert old.in_all_states("splits").empty
    assert old.to_dict()["levers"] == []
    assert "The time limit ran out." in str(old)
