"""pandapower nets for the tests."""

import functools
import pickle

import pandapower as pp

LINE = {"r_ohm_per_km": 0.1, "x_ohm_per_km": 0.4, "c_nf_per_km": 9, "max_i_ka": 0.6}


def line(net, tail, head, km=10, **options):
    return pp.create_line_from_parameters(net, tail, head, km, **LINE | options)


def built_once(build):
    """Build the net once for the same arguments and hand out copies, because pandapower adds elements slowly."""
    pickled = functools.cache(lambda *arguments, **options: pickle.dumps(build(*arguments, **options)))
    return functools.wraps(build)(lambda *arguments, **options: pickle.loads(pickled(*arguments, **options)))


@built_once
def two_buses(load_mw=10, **options):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    line(net, 0, 1, **options)
    pp.create_load(net, 1, load_mw)
    return net


@built_once
def everything():
    """Every supported element, with unsorted indices."""
    net = pp.create_empty_network(sn_mva=10)
    for index, kv in (
        (7, 110),
        (3, 110),
        (12, 110),
        (5, 110),
        (6, 110),
        (8, 110),
        (20, 20),
        (21, 20),
        (22, 20),
        (30, 10),
        (40, 110),
        (41, 110),
    ):
        pp.create_bus(net, kv, index=index, min_vm_pu=0.9, max_vm_pu=1.1, in_service=index != 41)
    pp.create_ext_grid(net, 7, vm_pu=1.02, va_degree=10, index=5)
    for index, (tail, head) in {
        9: (7, 3),
        2: (3, 12),
        4: (12, 5),
        6: (5, 7),
        1: (7, 12),
        11: (3, 5),
        13: (3, 41),
    }.items():
        line(net, tail, head, index=index, max_loading_percent=100, g_us_per_km=0.1)
    line(net, 7, 5, index=0, in_service=False)
    net.line.loc[1, ["max_i_ka", "df", "parallel"]] = 0.05, 0.9, 2
    pp.create_switch(net, 5, 11, "l", closed=False)
    pp.create_switch(net, 5, 6, "b")
    pp.create_switch(net, 6, 8, "b", z_ohm=0.5)
    pp.create_transformer(net, 12, 20, "40 MVA 110/20 kV", tap_pos=2, max_loading_percent=100)
    pp.create_switch(net, 20, pp.create_transformer(net, 3, 20, "25 MVA 110/20 kV"), "t", closed=False)
    pp.create_transformer3w(net, 8, 22, 30, "63/25/38 MVA 110/20/10 kV", tap_pos=-1, max_loading_percent=100)
    pp.create_impedance(net, 20, 21, 0.01, 0.03, 30, rtf_pu=0.012, xtf_pu=0.035, gf_pu=0.001, bt_pu=0.002)
    pp.create_gen(
        net, 12, 5, min_p_mw=0, max_p_mw=80, min_q_mvar=-30, max_q_mvar=30, controllable=True, index=4, scaling=0.5
    )
    pp.create_gen(net, 22, 4, vm_pu=1.02, controllable=False, scaling=0.5, index=1)
    pp.create_sgen(net, 21, 1, controllable=True, min_p_mw=0, max_p_mw=3, min_q_mvar=-1, max_q_mvar=1)
    pp.create_sgen(net, 30, 2, q_mvar=0.5, scaling=0.8, min_q_mvar=0, max_q_mvar=0.1)
    pp.create_storage(net, 20, 0, 10, controllable=True, min_p_mw=-2, max_p_mw=2, min_q_mvar=0, max_q_mvar=0)
    pp.create_storage(net, 30, 1, 10)
    for bus, power in ((12, 60), (6, 20), (21, 12), (30, 8), (40, 1)):
        pp.create_load(net, bus, power, power / 5)
    pp.create_load(net, 3, 1, controllable=True, min_p_mw=1, max_p_mw=6, min_q_mvar=0.2, max_q_mvar=1)
    pp.create_motor(net, 30, 0.5, 0.9)
    pp.create_asymmetric_load(net, 21, 0.1, 0.2, 0.3)
    pp.create_shunt(net, 3, -2, 0.05, step=2, max_step=3)
    pp.create_ward(net, 5, 1, 0.3, 0.2, 0.1)
    pp.create_xward(net, 3, 1, 0.2, 0.3, 0.1, 1, 40, 1.01)
    pp.create_dcline(
        net,
        3,
        21,
        1,
        2,
        0.1,
        1,
        1,
        max_p_mw=4,
        min_q_from_mvar=-1,
        min_q_to_mvar=-1,
        max_q_from_mvar=1,
        max_q_to_mvar=0.5,
    )
    pp.create_poly_cost(net, 5, "ext_grid", 20, cq2_eur_per_mvar2=0.01)
    pp.create_poly_cost(net, 4, "gen", 50, cp2_eur_per_mw2=0.1)
    pp.create_poly_cost(net, 5, "load", -30)
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1, 5], [1, 3, 35]])
    return net
