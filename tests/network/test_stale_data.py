"""Nothing that was worked out for other data is used again: the fingerprint, resumed cells and tightened bounds."""

import functools
import json
import pickle

import attrs
import numpy as np
import pytest
from grids import case

import powerforms as pf
from powerforms.network.fingerprint import ordered_fingerprint
from powerforms.network.given import Given
from powerforms.network.storage import Store
from powerforms.studies.compare import _key


def with_shifter(degrees):
    """The cheap unit can serve the load only if branch 2 shifts its phase far enough to relieve branch 1."""
    grid = case([0, 120], [(1, 200, 10), (2, 200, 40)], [(1, 2, 0.1, 25, 30), (1, 2, 0.1, 200, 30)])
    return pf.load(grid | {"branch_oltc_pst": np.array([[1, 1, 0, 0], [1, 1, -degrees, degrees]])})


def test_the_fingerprint_covers_every_field_of_given_but_its_caveats():
    network = with_shifter(1)
    others = {
        "regulators": with_shifter(2).given.regulators,
        "storage": {1: Store(energy=0, energy_max=1, charge_max=1, discharge_max=1)},
    }
    same = [
        name
        for name in attrs.fields_dict(Given)
        for given in [attrs.evolve(network.given, **{name: others.get(name, {1: 0.5})})]
        if attrs.evolve(network, given=given).fingerprint() == network.fingerprint()
    ]
    assert same == ["caveats"]
    assert attrs.evolve(network, base_mva=50.0).fingerprint() != network.fingerprint()
    assert pickle.loads(pickle.dumps(network)).fingerprint() == network.fingerprint()


def test_a_cell_with_other_tap_ranges_is_solved_again_and_an_old_cell_is_kept(tmp_path):
    path, problem = tmp_path / "cells.json", functools.partial(pf.OPF, taps="all")
    old = {_key(problem(with_shifter(1), pf.ACPolar()), 60, 1e-4): {"status": "optimal", "objective": 1.0}}
    path.write_text(json.dumps({"format": 1, "cells": old}))
    narrow, wide = (
        pf.compare(with_shifter(degrees), [problem], [pf.ACPolar()], resume=path, workers=1).objective[0]
        for degrees in (0.5, 10)
    )
    assert wide == pytest.approx(1200, rel=0.02) and narrow > 2500
    assert old.items() < json.loads(path.read_text())["cells"].items()


def tightened(network, **options):
    return pf.tighten(pf.OPF(network, pf.SOC(), **options), cutoff=1e4, rounds=1, workers=1)


def as_an_earlier_release_kept_them(bounds, network):
    return attrs.evolve(bounds, parts=((ordered_fingerprint(network), *bounds.parts[0][1:]),))


def test_bounds_are_refused_for_other_tap_ranges():
    bounds = tightened(with_shifter(0.5), taps="all")
    pf.OPF(with_shifter(0.5), pf.SOC(), taps="all", bounds=bounds).build()
    for kept in (bounds, as_an_earlier_release_kept_them(bounds, with_shifter(0.5))):
        with pytest.raises(pf.InputError, match="not for this problem"):
            pf.OPF(with_shifter(10), pf.SOC(), taps="all", bounds=kept).build()


def test_bounds_hold_for_other_tap_ranges_if_no_tap_moves():
    bounds = tightened(with_shifter(0.5))
    for kept in (bounds, as_an_earlier_release_kept_them(bounds, with_shifter(0.5))):
        model = pf.OPF(with_shifter(10), pf.SOC(), bounds=kept).build()
        assert model.network.branches.angle_max == pytest.approx(bounds.angle_max)
