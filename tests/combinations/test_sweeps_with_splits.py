"""Sweeps of actions that may split a bus."""

from grids import case

import powerforms as pf
from powerforms.studies import actions

LINES = [(1, 2, 0.07, 49), (1, 2, 0.25, 77), (2, 3, 0.07, 65), (2, 4, 0.17, 43), (3, 4, 0.23, 39), (4, 1, 0.15, 70)]
ONLY_SPLITS = {"splittable": [2], "switchable": []}
PERIODS = {"load:2": [5, 90], "load:3": [10, 45], "gen:1 price": [50, 10]}


def grid():
    return case([30, 90, 45, 40], [(1, 400, 10), (3, 200, 40), (4, 200, 60)], [(*line, 30) for line in LINES])


def test_a_row_of_a_sweep_lists_a_split_that_only_a_later_period_makes():
    plan = pf.OTS(grid(), periods=PERIODS, max_changes=1, **ONLY_SPLITS).solve(workers=1, work_limit=0.3)
    assert plan.actions.state.tolist() == ["1"]
    assert actions._table([plan], []).split_buses.tolist() == ["2"]


def test_a_sweep_keeps_to_max_actions(monkeypatch):
    limits = []

    def certify(problem, **_):
        limits.append(problem.max_actions)
        return pf.Solution(case="case", problem="OTS", formulation="ACPolar", status="unknown")

    monkeypatch.setattr(actions, "certify", certify)
    pf.sweep_actions(grid(), 2, max_actions=1, work_limit=1e-6, workers=1, progress=False, **ONLY_SPLITS)
    assert limits == [0, 1, 1]
