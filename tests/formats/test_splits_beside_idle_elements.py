"""A shunt that draws nothing may still decide which switches a split operates, and so the ids of the buses."""

import copy

import attrs
import pytest
from sweep.sources import grid_of

import powerforms as pf
from powerforms.formats.choices import as_solved
from powerforms.formats.powsybl.stations import split_bus
from powerforms.network.busbars import with_couplers
from powerforms.network.stations import Stations
from powerforms.results.columns import from_rows, table
from powerforms.results.splits import split_of


def net_with_two_idle_shunts():
    import pandas as pd
    import pypowsybl.network as pn

    net = copy.deepcopy(grid_of("pypowsybl", 0).original)
    for order, (name, section) in enumerate(zip(("one", "two"), net.get_busbar_sections().index, strict=True), 30):
        bay = {"model_type": "LINEAR", "section_count": 0, "bus_or_busbar_section_id": section, "position_order": order}
        steps = {"g_per_section": 0.0, "b_per_section": 1e-4, "max_section_count": 2}
        pn.create_shunt_compensator_bay(net, *(pd.DataFrame(row, pd.Index([name], name="id")) for row in (bay, steps)))
    return net


@pytest.mark.parametrize("free_shunts", [[], ["one"], ["two"], ["one", "two"]])
def test_a_result_is_read_back_with_the_buses_that_pypowsybl_has_after_its_split(free_shunts):
    net = net_with_two_idle_shunts()
    network = pf.load(net)
    (station,) = Stations(network, free_shunts).named(["VB"])
    moved = tuple(bool({"AB2", "BD", "LB"} & {each.id for each in feeder.terminals}) for feeder in station.feeders)
    moved = tuple(each != moved[0] for each in moved)
    split = split_of(with_couplers(network, [(station, moved)]).given.busbars[0])
    split_bus(net, split)
    after = pf.load(net).listing
    voltages = 1 + after.position / 100
    result = pf.Solution(case="case", problem="OTS", formulation="ACPolar", status="feasible")
    bus = table("bus", after.id, [voltages] * 4)
    solved = as_solved(network, attrs.evolve(result, bus=bus, splits=from_rows("splits", [split.as_row()]))).listing
    assert buses_in(solved) == buses_in(split.apply(network).listing) == buses_in(after)


def buses_in(listing):
    return {frozenset(listing.id[listing.position == at]) for at in listing.position}
