"""The ids of buses after a split in a node-breaker station are those that pypowsybl then gives them."""

import itertools

import attrs
import numpy as np
import pandas as pd
import pypowsybl.loadflow as lf
import pypowsybl.network as pn
import pytest
from test_powsybl import PLAIN, voltages

import powerforms as pf
from powerforms.formats.choices import as_solved
from powerforms.formats.powsybl.stations import split_bus
from powerforms.network.busbars import with_couplers, with_splits
from powerforms.network.stations import Stations
from powerforms.powerflow.operation import Operation
from powerforms.powerflow.switching import Stage
from powerforms.results.actions import splits_in
from powerforms.results.splits import split_of, with_splits_for_couplers

COSTS = {"GA": 10, "GB": 50}


def hub(seed, retained, spare=False):
    """Four lines meet in the level H, which has two busbars and numbers its nodes at random. Line HC is weak."""
    net, numbers = pn.create_empty("hub"), iter(np.random.default_rng(seed).permutation(12).tolist())
    for bus in "ABCD":
        net.create_voltage_levels(id=f"V{bus}", topology_kind="BUS_BREAKER", nominal_v=220.0)
        net.create_buses(id=bus, voltage_level_id=f"V{bus}")
    net.create_voltage_levels(id="H", topology_kind="NODE_BREAKER", nominal_v=220.0)
    bars = [next(numbers), next(numbers)]
    net.create_busbar_sections(id=["bar0", "bar1"], voltage_level_id=["H", "H"], node=bars)

    def switch(label, kind, one, two, **state):
        net.create_switches(id=label, voltage_level_id="H", kind=kind, node1=one, node2=two, **state)

    switch("H_3", "BREAKER", *bars, open=spare, retained=retained)  # the coupler takes an id that a bus might get
    line = {"r": 2.0, "x": 30.0, "g1": 0, "b1": 0, "g2": 0, "b2": 0}
    for count, bus in enumerate("ABCD"):
        selector, end = next(numbers), next(numbers)
        for side, bar in enumerate(bars):
            switch(f"{bus}{side}", "DISCONNECTOR", bar, selector, open=side != (0 if spare else count % 2))
        switch(f"{bus} breaker", "BREAKER", selector, end, open=False, retained=retained and bus == "D")
        net.create_lines(
            id=f"H{bus}", voltage_level1_id="H", node1=end, voltage_level2_id=f"V{bus}", bus2_id=bus, **line
        )
    for one, two in ("AB", "BC", "CD", "AD"):
        ends = {"voltage_level1_id": f"V{one}", "bus1_id": one, "voltage_level2_id": f"V{two}", "bus2_id": two}
        net.create_lines(id=one + two, **ends, **line)
    rating = {"side": "ONE", "name": "permanent", "type": "APPARENT_POWER", "acceptable_duration": -1}
    net.create_loading_limits(element_id="HC", value=40.0, **rating)
    for bus in "AB":
        unit = {"min_p": 0.0, "max_p": 400.0, "target_p": 100.0, "target_v": 225.0, "voltage_regulator_on": True}
        net.create_generators(id=f"G{bus}", voltage_level_id=f"V{bus}", bus_id=bus, **unit)
    for bus in "CD":
        net.create_loads(id=f"L{bus}", voltage_level_id=f"V{bus}", bus_id=bus, p0=100.0, q0=30.0)
    return net


@pytest.mark.parametrize(("seed", "retained", "spare"), [(1, True, False), (3, False, True)])
def test_each_id_is_the_bus_that_pypowsybl_calls_so(seed, retained, spare):
    net = hub(seed, retained, spare)
    grid, as_given = pf.load(net), net.get_switches(attributes=["open"])
    (station,) = Stations(grid).named(["H"])
    count = len(grid.buses)
    at_rest = np.ones(count, complex), np.zeros(len(grid.generators), complex), np.zeros(count, complex)
    before = Stage(grid, Operation(grid.closed_as_given, *at_rest, np.ones(len(grid.generators), bool)))
    for partner in (1, 2, 3):
        moved = tuple(feeder not in (0, partner) for feeder in range(4))
        split = split_of(with_couplers(grid, [(station, moved)]).given.busbars[0])
        parted = with_splits(grid, [split])
        assert len(before.with_action(split).operation.voltage) == len(parted.buses)  # as the steps of a report need
        net.update_switches(as_given)
        split_bus(net, split)
        ours, theirs = pd.Series(parted.listing.position, parted.listing.id), net.get_bus_breaker_view_buses().bus_id
        assert sorted(ours.index) == sorted(theirs.index)
        ends = net.get_lines().bus1_id
        for line, bus in itertools.product(range(4), theirs.index):
            assert (ours[bus] == parted.branches.from_bus[line]) == (theirs[bus] == ends.iloc[line])
        assert parted.given.parts["bar1"] == (net.get_busbar_sections(all_attributes=True).bus_breaker_bus_id["bar1"],)


def test_the_bus_table_of_a_split_is_pypowsybls_load_flow():
    net = hub(1, retained=True)
    grid = pf.load(net)
    plan = pf.OTS(grid, splittable=["H"], max_open=0, costs=COSTS).solve(workers=1, work_limit=0.4)
    (split,) = splits_in(plan)
    assert split.close_switches
    pf.apply_plan(net, plan)
    lf.run_ac(net, PLAIN)
    assert plan.bus.vm_pu.to_dict() == pytest.approx(voltages(net).to_dict(), abs=1e-6, nan_ok=True)
    assert abs(plan.bus.vm_pu[split.bus] - plan.bus.vm_pu[split.new_bus]) > 1e-4

    # An earlier release kept the ids as given, and made one up for the second busbar.
    old_ids = {"bus": grid.buses.id[Stations(grid).named(["H"])[0].at], "new_bus": "H#2"}
    earlier = attrs.evolve(plan, splits=plan.splits.assign(**old_ids))
    listing = with_splits(grid, splits_in(earlier), rename=False).listing
    rows = as_solved(grid, plan).buses.id[listing.position]
    earlier = attrs.evolve(earlier, bus=plan.bus.loc[rows].set_axis(listing.id))
    pf.apply_plan(again := hub(1, retained=True), earlier)
    assert again.get_switches().open.equals(net.get_switches().open)


def test_a_station_that_is_not_split_keeps_its_rows():
    grid = pf.load(hub(3, retained=False, spare=True))
    coupled = with_couplers(grid, [(Stations(grid).named(["H"])[0], (False, False, True, True))])
    plain = pf.OPF(grid).solve(workers=1)
    restored = with_splits_for_couplers(pf.OPF(coupled).solve(workers=1), coupled)
    assert restored.bus.vm_pu.to_dict() == pytest.approx(plain.bus.vm_pu.to_dict(), abs=1e-4, nan_ok=True)


def test_a_station_says_why_it_cannot_be_split():
    net = hub(2, retained=False)
    net.update_buses(id=net.get_lines().bus1_id["HA"], fictitious_p0=3.0)
    net.create_lines(id="AC", voltage_level1_id="VA", bus1_id="A", voltage_level2_id="VC", bus2_id="C", r=2.0, x=30.0)
    reasons = Stations(pf.load(net)).left_out()
    assert "no node-breaker detail" in reasons["A"]
    assert "fewer than four" in reasons["B"]
    assert "fictitious injection" in reasons["H_0"]


def test_a_converter_moves_to_a_busbar_with_its_power():
    net = hub(2, retained=False)
    bar = net.get_busbar_sections(all_attributes=True).node["bar0"]
    net.create_switches(id="pole", voltage_level_id="H", kind="BREAKER", node1=bar, node2=20, open=False)
    converter = {"power_factor": 0.8, "loss_factor": 0.0}
    net.create_lcc_converter_stations(id="near", voltage_level_id="H", node=20, **converter)
    net.create_lcc_converter_stations(id="far", voltage_level_id="VD", bus_id="D", **converter)
    link = {"converters_mode": "SIDE_1_RECTIFIER_SIDE_2_INVERTER", "r": 0.0, "nominal_v": 300.0, "max_p": 50.0}
    net.create_hvdc_lines(id="link", converter_station1_id="near", converter_station2_id="far", target_p=20.0, **link)
    (station,) = Stations(pf.load(net)).named(["H"])
    assert [feeder.load for feeder in station.feeders if "near" in feeder.ids("loads")] == [pytest.approx(0.2 + 0.15j)]
