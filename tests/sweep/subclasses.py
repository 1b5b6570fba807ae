"""A subclass that only calls `super()` must give exactly what its parent gives, including refusals and warnings."""

import re
import tempfile
import warnings
from pathlib import Path

import attrs
import numpy as np

import powerforms as pf
from sweep.settings import BY_NAME, OF_SWITCHING, SWITCHABLE, accepted
from sweep.sources import grid_of

_LIMITS = {"work_limit": 0.5, "workers": 1}  # a run under a work limit repeats exactly


class _OnlyCallsSuper:
    def define(self, model):
        super().define(model)

    def posed_network(self):
        return super().posed_network()

    def build(self):
        return super().build()


class PlainOPF(_OnlyCallsSuper, pf.OPF):
    pass


class PlainOTS(_OnlyCallsSuper, pf.OTS):
    pass


def _solved_in_dc(kind, network, options):
    return _content(kind(network, pf.DC(), **options).solve(**_LIMITS))


def _tightened(kind, network, options):
    bounds = pf.tighten(kind(network, pf.SOC(), **options), rounds=1, **_LIMITS)
    return {"summary": repr(bounds), "bus": bounds.bus.to_csv(), "branch": bounds.branch.to_csv()}


def _diagnosed(kind, network, options):
    return _content(pf.certify(kind, network.with_load(4), **options, **_LIMITS))


def _certified(kind, network, options):
    """Return the result of `certify`, with the steps of its plan."""
    solution = pf.certify(kind, network, **options, **_LIMITS)
    if not solution.ac_feasible:
        return _content(solution)
    steps = pf.switching_steps(network, solution, work_limit=_LIMITS["work_limit"])
    return _content(solution) | {"its steps": steps.to_csv(), "notes on its steps": steps.attrs["notes"]}


def _reported(kind, network, options):
    solution = kind(network, **options).solve(**_LIMITS)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.html"
        pf.report(network, attrs.evolve(solution, seconds=0.0, history=[], statistics={}), path, workers=1)
        page = path.read_text(encoding="utf-8")
    return _content(solution) | {"its report": re.sub(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d[\d:]*", "", page)}


STUDIES = {
    "dc": _solved_in_dc,
    "tighten": _tightened,
    "diagnosis": _diagnosed,
    "certify": _certified,
    "report": _reported,
}


def faults_of_subclass(source, seed, names, studies=STUDIES):
    """Return a sentence for each study in which the subclass differs from its parent, with these settings."""
    grid = grid_of(source, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options, _ = accepted(grid, [BY_NAME[name] for name in names])
    parent, subclass = pf.OPF, PlainOPF
    if OF_SWITCHING & options.keys():
        parent, subclass = pf.OTS, PlainOTS
        options = {"switchable": [grid.branches[name] for name in SWITCHABLE]} | options
    faults = []
    for study in studies:
        expected, found = (_outcome(STUDIES[study], kind, grid.network, options) for kind in (parent, subclass))
        if keys := sorted(key for key in {*expected, *found} if expected.get(key) != found.get(key)):
            first = f"{found.get(keys[0])!s:.200} in place of {expected.get(keys[0])!s:.200}"
            faults.append(f"in {study}, a subclass that only calls super() differs in {', '.join(keys)}: {first}")
    return faults


def _outcome(study, kind, network, options):
    """Return each part of a study's result, or its refusal, as text in which the subclass has its parent's name."""
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            outcome = study(kind, network, options) | {"warnings": [str(each.message) for each in caught]}
        except pf.InputError as refusal:
            outcome = {"refusal": str(refusal)}
    return {key: re.sub("Plain(?=OPF|OTS)", "", repr(value)) for key, value in outcome.items()}


def _content(solution):
    """Return all of a solution but its wall-clock times."""
    content = _without_seconds(solution.to_dict())
    return content | {"history": [entry[1:] for entry in content["history"]]}


def _without_seconds(content):
    if isinstance(content, list):
        return [_without_seconds(entry) for entry in content]
    if isinstance(content, dict):
        return {key: _without_seconds(value) for key, value in content.items() if "seconds" not in str(key)}
    return content
