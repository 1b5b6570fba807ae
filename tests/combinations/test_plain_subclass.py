"""A sample of the sweep's comparison of `OPF` and `OTS` with subclasses that only call `super()`."""

import warnings

import pytest
from grids import triangle
from sweep.settings import BY_NAME, accepted, pairs
from sweep.sources import grid_of
from sweep.subclasses import faults_of_subclass

import powerforms as pf
from powerforms.errors import NoEffectWarning


@pytest.mark.parametrize(
    ("names", "studies", "work_limit"),
    [
        (("costs", "spanning_tree"), ["certify"], 0.25),
        (("objective=losses", "ramp"), ["tighten", "diagnosis"], 0.5),
    ],
)
def test_it_gives_exactly_the_same_result(names, studies, work_limit, monkeypatch):
    monkeypatch.setattr("sweep.subclasses._LIMITS", {"work_limit": work_limit, "workers": 1})
    assert faults_of_subclass("matpower", 0, names, studies) == []


def test_it_gets_every_refusal_in_the_same_words():
    grid = grid_of("matpower", 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        refused = [pair for pair in pairs() if accepted(grid, [BY_NAME[name] for name in pair])[1]]
    assert refused
    assert [fault for pair in refused for fault in faults_of_subclass("matpower", 0, pair, ["dc"])] == []


def test_a_subclass_that_reads_an_option_may_give_a_refused_pair_a_meaning():
    class OwnPrices(pf.OPF):
        def posed_network(self):
            return pf.load(self.network, costs=self.costs)

    options = {"costs": {1: 7.0}, "objective": "losses"}
    with pytest.raises(pf.InputError, match="costs play no part"):
        pf.OPF(triangle(), **options)
    with pytest.warns(NoEffectWarning, match="objective"):
        own = OwnPrices(triangle(), pf.DC(), **options).solve()
    assert own.objective == pytest.approx(pf.OPF(triangle(), pf.DC(), costs={1: 7.0}).solve().objective)


def test_an_argument_that_a_class_attribute_hides_gives_a_warning():
    class WithoutTaps(pf.OPF):
        taps = None

    with pytest.warns(NoEffectWarning, match="argument taps has no effect") as caught:
        assert WithoutTaps(triangle(), taps="all").taps is None
    assert caught[0].filename == __file__


def test_it_is_charged_the_same_work():
    """The objective "redispatch" needs a power flow each time that the network is posed."""
    names = ("objective=redispatch", "security=no-worse", "emergency_factor", "slack", "radial", "max_changes")
    assert faults_of_subclass("matpower", 0, names, ["certify"]) == []
