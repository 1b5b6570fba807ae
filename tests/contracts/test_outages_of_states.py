"""A state of a user's problem may have other loads than the grid."""

import pandapower as pp
import pandapower.networks as pn
import pytest
from outage_flows import after, meshed_case

import powerforms as pf


class TwoHours(pf.Problem):
    def define(self, model):
        hours = model.state("night", model.network.with_load(0.6)), model.state("noon")
        for hour in hours:
            self.formulation.add_power_flow(hour)
        model.minimize(sum(self.formulation.cost(hour) for hour in hours))


def test_outages_are_analysed_at_the_loads_of_the_state(tmp_path):
    grid, light = meshed_case(), meshed_case()
    light["bus"][:, 2:4] *= 0.6
    day = TwoHours(grid).solve()
    day.save(tmp_path / "day.json")
    true = 100 * after(light, day.in_state("night"), 6)[0].max()
    for plan, state in ((day, "night"), (tmp_path / "day.json", "night"), (day.in_state("night"), None), (day, None)):
        table = pf.contingencies(grid, plan, [6], state=state)
        assert table.loading_percent[0] == pytest.approx(true)
        assert "The loads are those of the state 'night'" in " ".join(table.attrs["notes"])
    assert "The result has 2" in table.attrs["notes"][0]
    with pytest.raises(pf.InputError, match="no power flow"):
        pf.contingencies(grid, pf.OPF(light).solve())


def test_fixed_units_need_the_network_of_the_state():
    net = pn.case9()
    pp.create_sgen(net, 4, 20)
    day = TwoHours(net).solve()
    with pytest.raises(pf.InputError, match="give that state's network"):
        pf.contingencies(net, day, state="night")
    assert len(pf.contingencies(pf.load(net).with_load(0.6), day, ["sgen:0"], state="night")) == 1
