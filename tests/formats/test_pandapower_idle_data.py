"""Data that `runpp` passes over without a word gets a note."""

import numpy as np
import pandapower as pp
import pytest

import powerforms as pf


@pytest.fixture(scope="module")
def station():
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, kv) for kv in (110, 20, 10)]
    pp.create_ext_grid(net, buses[0])
    pp.create_transformer3w(net, *buses, "63/25/38 MVA 110/20/10 kV", tap_pos=-3, tap_at_star_point=True)
    net.trafo3w["tap_step_degree"] = 0.0
    return net


@pytest.mark.parametrize("column", ["tap_neutral", "tap_step_percent", "tap_step_degree", "vector_group"])
def test_a_tap_is_noted_exactly_where_an_empty_cell_leaves_it_at_neutral(station, column, monkeypatch):
    monkeypatch.setitem(station, "trafo3w", station.trafo3w.assign(**{column: np.nan}))
    network = pf.load(station)
    is_at_neutral = np.allclose(network.branches.tap, 1)
    assert is_at_neutral == (column != "vector_group")
    assert any("stands at neutral" in note for note in network.notes) == is_at_neutral


def test_the_options_that_only_run_contingency_takes_for_the_intact_grid_are_noted(station, monkeypatch):
    monkeypatch.setitem(station, "user_pf_options", {"pf_options": {"trafo_model": "pi", "trafo3w_losses": "hv"}})
    assert any(note.endswith("pf_options are not followed: trafo_model.") for note in pf.load(station).notes)
