"""Objectives for grids without costs: the redispatch, and a list of prices."""

import pandapower as pp
import pytest
from grids import RING, case, certified, pglib, pypower_cost, triangle
from nets import two_buses

import powerforms as pf


def test_redispatch_moves_what_the_line_cannot_carry():
    grid = case([0, 100], [(1, 200, 10), (2, 200, 50)], [(1, 2, 0.01, 60, 30)])
    grid["gen"][:, 1], grid["branch"][0, [2, 4]] = (90, 10), 0
    found = pf.OPF(grid, objective="redispatch").solve()
    assert found.redispatch.move_mw.sort_index().tolist() == pytest.approx([-30, 30], abs=0.01)
    assert found.objective == pytest.approx(60, abs=0.02)
    assert "-30.00 MW" in repr(found)


def test_a_net_within_its_limits_needs_no_redispatch():
    net = two_buses()
    pp.create_sgen(net, 1, 3, controllable=True, min_p_mw=0, max_p_mw=9, min_q_mvar=0, max_q_mvar=0)
    assert pf.runopp(net, objective="redispatch").objective == pytest.approx(0, abs=1e-4)
    assert net.res_sgen.p_mw[0] == pytest.approx(3, abs=1e-4)


def test_no_redispatch_at_all_is_proven_at_once(tmp_path):
    network = pglib("case73_ieee_rts")
    pf.export(network, pf.OPF(network).solve(), tmp_path / "solved.m")
    found = certified(pf.OTS, tmp_path / "solved.m", objective="redispatch")
    assert (found.status, found.objective, found.lower_bound, found.open_branches) == ("optimal", 0, 0, [])


def test_prices_replace_the_costs():
    priced = triangle()
    priced["gencost"][:, 4:6] = (0.1, 30), (0, 33)
    found = pf.OPF(triangle(), costs={1: (30, 0.1), 2: 33}).solve()
    assert found.objective == pytest.approx(pypower_cost(priced), rel=1e-5)


@pytest.mark.parametrize(
    "content",
    [
        b"1,1200.5,0.25\n2,33\n",
        b"id,name,price,quadratic\n,,EUR/MWh,\n1,North;\tEast,1200.5,0.25\n2,West,33,0\n",
        b'\xef\xbb\xbfid,price,quadratic\r\n1,"1,200.50",0.25\r\n2,33,\r\n,,\r\n',
        "sep=;\nGenerator;Name;Price €/MWh;Quadratic\n1;Süd;1.200,50 €;0,25\n2;West;33;0\n".encode("cp1252"),
        "quadratic\tprice\tid\n0.25\t1200.5\t1.0\n0\t33\t2.0\n".encode("utf-16"),
    ],
)
def test_prices_as_spreadsheets_save_them(content, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    assert pf.OPF(RING, costs=tmp_path / "a.csv").costs == (("1", 1200.5, 0.25), ("2", 33, 0))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,10\n7,20\n", "does not have: 7"),
        ("1,10\n1,20\n", "line 2.*twice"),
        ("1,10\n2,cheap\n", "line 2.*not a number"),
        ("1;1,200\n2;33\n", "thousands"),
        ("1,\n2,33\n", "line 1.*not a number"),
        ("", "no row"),
    ],
)
def test_bad_prices(text, words, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(pf.InputError, match=words):
        pf.OPF(RING, costs=tmp_path / "a.csv").solve()


def test_setpoints_that_are_far_from_the_load_count_as_they_are_stated():
    grid = triangle()
    grid["gen"][:, 1] = 30, 20  # of 100 MW
    plan = pf.OPF(grid, objective="redispatch").solve()
    assert plan.objective == pytest.approx(plan.gen.p_mw.sum() - 50, abs=1e-3)
