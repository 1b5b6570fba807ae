"""Programs and files from a release keep working. Nothing under `released/` or `data/` is ever edited.

The files of the first release lie in those folders themselves. What the later ones added lies in `second/` and
`third/`.
"""

import functools
import json
import math
import operator

import pandapower as pp
import pandas as pd
import programs
import pypowsybl as pw
import pytest
import released_numbers
import scipy.io
from grids import DATA, RING, certified
from programs import RELEASED, statements, text_of
from pypower.api import ppoption, runpf
from released_numbers import near
from stored import STORED, STORED_THIRD, levers_study, ring_study, rules_study
from surface import broken_calls, flags, parameters

import powerforms as pf
from powerforms.cli.arguments import FORMULATIONS, parser
from powerforms.cli.main import main

SECOND, THIRD = DATA / "second", DATA / "third"
SURFACES = {folder.name: json.loads(text_of(folder / "surface.json")) for folder in (SECOND, THIRD)}
PROGRAMS = {"_".join(path.relative_to(RELEASED).with_suffix("").parts): path for path in sorted(RELEASED.rglob("*.py"))}
# The second release changed little in these, so one run serves both: it ends with what only the first one has.
EARLIER = {"second_manual_extending": "manual_extending", "second_manual_python": "manual_python"}


def read_profiles_up_to_july(monkeypatch):
    """Spare SimBench half of its 115 MB of profiles, which cover a year in quarters of an hour."""
    read_csv = pd.read_csv

    def read_first_rows(path, **options):
        if str(path).endswith("Profile.csv"):
            options["nrows"] = 182 * 96
        return read_csv(path, **options)

    monkeypatch.setattr(pd, "read_csv", read_first_rows)


@pytest.mark.parametrize("name", [name for name in PROGRAMS if name not in EARLIER.values()])
def test_a_released_program_computes_its_numbers(name, tmp_path, monkeypatch):
    programs.confine(monkeypatch, tmp_path)
    if name in released_numbers.ENDS_AT_COST:
        programs.end_at_cost(monkeypatch, released_numbers.ENDS_AT_COST[name])
    if name == "third_simbench_day":
        read_profiles_up_to_july(monkeypatch)
    code = text_of(PROGRAMS[name])
    program = programs.run(code, PROGRAMS[name])
    getattr(released_numbers, name)(program)
    if name in EARLIER:
        written = {path: path.read_bytes() for path in tmp_path.glob("*.m")}
        for path in written:
            path.unlink()
        for statement in statements(text_of(PROGRAMS[EARLIER[name]])):
            if statement not in statements(code):
                exec(statement, vars(program))
        assert {path: path.read_bytes() for path in written} == written


def as_in(stored, today):
    """Today's data without the keys that later releases have added, at any depth."""
    if isinstance(stored, dict):
        return {key: as_in(value, today[key]) for key, value in stored.items()}
    if isinstance(stored, list):
        return [as_in(*pair) for pair in zip(stored, today, strict=True)]
    return today


@pytest.mark.parametrize(
    "path",
    [
        *sorted(DATA.glob("format-1-*.json")),
        *(SECOND / f"{name}.json" for name in STORED),
        *(THIRD / f"{name}.json" for name in STORED_THIRD),
    ],
    ids=lambda path: path.stem,
)
def test_stored_results_open_whole(path):
    stored, opened = json.loads(text_of(path)), pf.Solution.load(path)
    assert as_in(stored, opened.to_dict()) == stored
    assert stored["case"] in repr(opened)


@pytest.mark.parametrize("name", STORED)
def test_a_stored_result_is_a_start(name, tmp_path, monkeypatch):
    """The history begins with the start's cost, before the search has found anything."""
    programs.confine(monkeypatch, tmp_path)
    (grid, problem, options), stored = STORED[name], pf.Solution.load(SECOND / f"{name}.json")
    again = certified(problem, grid(), start=SECOND / f"{name}.json", gap=0.5, **options)
    assert again.history[0][1] == near(stored.objective, abs=1e-3)
    assert again.objective == near(stored.objective, abs=1e-3)
    assert (again.open_branches, again.closed_branches) == (stored.open_branches, stored.closed_branches)


@pytest.mark.parametrize("name", ["secure", "redispatch", "pandapower", "powsybl"])
def test_a_stored_result_has_the_same_outages(name):
    stored = pd.read_csv(SECOND / f"{name}-outages.csv")
    table = pf.contingencies(STORED[name][0](), SECOND / f"{name}.json", workers=1)
    assert (list(table.id), list(table.status)) == (list(stored.id), list(stored.status))
    assert list(table.cut_off_mw) == pytest.approx(list(stored.cut_off_mw), rel=1e-5)
    whole = stored.status != "splits"  # the release solved no power flow for the others
    for column in ("loading_percent", "vm_min_pu", "vm_max_pu"):
        assert list(table[column][whole]) == pytest.approx(list(stored[column][whole]), rel=1e-5, nan_ok=True)


@pytest.mark.parametrize("name", ["radial", "redispatch", "pandapower"])
def test_a_stored_result_applies_to_its_pandapower_net(name):
    net, plan = STORED[name][0](), pf.Solution.load(SECOND / f"{name}.json")
    pf.apply_plan(net, plan)
    pp.runpp(net, numba=False)
    assert list(net.res_bus.vm_pu) == near(list(plan.bus.vm_pu))
    flows = plan.branch.p_from_mw[[f"line:{at}" for at in net.line.index]]
    assert list(net.res_line.p_from_mw) == near(list(flows), abs=1e-3)


def test_a_stored_result_applies_to_its_pypowsybl_network():
    net, plan = STORED["powsybl"][0](), pf.Solution.load(SECOND / "powsybl.json")
    pf.apply_plan(net, plan)
    settings = pw.loadflow.Parameters(distributed_slack=False, use_reactive_limits=False)
    assert pw.loadflow.run_ac(net, settings)[0].status.name == "CONVERGED"
    flows = net.get_lines().p1.fillna(0)
    assert flows["L3-4-1"] == 0
    assert list(flows) == near(list(plan.branch.p_from_mw[flows.index]), abs=0.05)


def test_a_stored_secure_result_is_exported(tmp_path):
    pf.export(RING, pf.Solution.load(SECOND / "secure.json"), tmp_path / "switched.m")
    assert pf.OPF(tmp_path / "switched.m").solve().objective == near(3469.21)


@pytest.mark.parametrize("name", STORED_THIRD)
def test_a_result_of_the_third_release_is_a_start(name, tmp_path, monkeypatch):
    """The time runs out as soon as there is a bound, and the plan that is left must be the stored one."""
    programs.confine(monkeypatch, tmp_path)
    programs.end_at_cost(monkeypatch, math.inf)
    (grid, problem, options), stored = STORED_THIRD[name], pf.Solution.load(THIRD / f"{name}.json")
    again = certified(problem, grid(), start=THIRD / f"{name}.json", gap=0.5, **options)
    assert again.history[0][1] == near(stored.objective)
    assert again.objective == near(stored.objective)
    assert again.open_branches == stored.open_branches
    for table in ("taps", "shunts", "splits", "remedies", "storage", "remaining"):
        assert len(getattr(again, table)) == len(getattr(stored, table)), table


@pytest.mark.parametrize(("name", "state"), [("taps", None), ("battery", "1")])
def test_stored_taps_and_storage_apply_to_their_pandapower_net(name, state):
    net, plan = STORED_THIRD[name][0](), pf.Solution.load(THIRD / f"{name}.json")
    pf.apply_plan(net, plan, state=state)
    pp.runpp(net, numba=False)
    solved = plan.in_state(state) if state else plan
    assert list(net.res_bus.vm_pu) == near(list(solved.bus.vm_pu))
    assert list(net.res_storage.p_mw) == near(list(solved.storage.p_mw))
    assert (net.trafo.tap_pos[0], net.shunt.step[0]) == ((-3, 3) if name == "taps" else (0, 0))


def test_a_stored_split_applies_to_its_node_breaker_station():
    net, plan = STORED_THIRD["node-breaker"][0](), pf.Solution.load(THIRD / "node-breaker.json")
    pf.apply_plan(net, plan)
    assert set(net.get_switches().query("open").index) == {"A1", "B0", "C0", "D1", "coupler"}
    settings = pw.loadflow.Parameters(distributed_slack=False, use_reactive_limits=False)
    assert pw.loadflow.run_ac(net, settings)[0].status.name == "CONVERGED"
    flows = net.get_lines().p1
    assert list(flows) == near(list(plan.branch.p_from_mw[flows.index]), abs=0.05)


@pytest.mark.parametrize(
    ("name", "state"), [("continuous-taps", None), ("split", None), ("commitment", "0"), ("commitment", "1")]
)
def test_a_stored_result_is_exported_with_its_power_flow(name, state, tmp_path):
    """PYPOWER solves the file that is written."""
    plan = pf.Solution.load(THIRD / f"{name}.json")
    pf.export(STORED_THIRD[name][0](), plan, tmp_path / "solved.mat", state=state)
    solved = plan.in_state(state) if state else plan
    written = scipy.io.loadmat(tmp_path / "solved.mat", simplify_cells=True)["mpc"]
    for store in solved.storage.itertuples():  # PYPOWER knows no storage, so the one at bus 2 becomes a load
        written["bus"][1, 2] += store.p_mw
    tables = {key: written[key] for key in ("version", "baseMVA", "bus", "gen", "branch")}
    flow, converged = runpf(tables, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    assert list(flow["bus"][:, 7]) == near(list(solved.bus.vm_pu))
    assert list(flow["branch"][:, 13]) == near(list(solved.branch.p_from_mw), abs=1e-3)


def test_a_stored_plan_has_the_same_steps():
    plan = pf.Solution.load(THIRD / "steps.json")
    steps = pf.switching_steps(RING, plan)[plan.steps.columns]
    pd.testing.assert_frame_equal(steps, plan.steps, rtol=1e-4, check_dtype=False, check_index_type=False)


def test_a_stored_best_effort_breaks_the_same_limits():
    plan = pf.Solution.load(THIRD / "best-effort.json")
    broken = pf.violations(RING, plan, outages=[1, 4])
    assert list(broken.outage) == list(plan.remaining.outage)
    assert list(broken.value) == near(list(plan.remaining.value))


@pytest.mark.parametrize("name", ["remedy-opening", "remedy-ramp"])
def test_a_stored_plan_still_has_its_remedy(name):
    """The kind of remedy and the short-term factor come from the stored result."""
    plan = pf.Solution.load(THIRD / f"{name}.json")
    table = pf.remedies(RING, plan, outages=[1], workers=1)
    assert (list(table.id), list(table.status)) == ([1], ["cleared"])
    assert list(table.open_branches) == list(plan.remedies.open_branches)


def test_a_stored_resume_file_opens(tmp_path):
    stored = text_of(DATA / "resume-1.json")
    (tmp_path / "cells.json").write_text(stored)
    assert pf.compare(RING, [pf.OPF], [pf.DC()], resume=tmp_path / "cells.json", workers=1).status[0] == "optimal"
    assert json.loads(stored)["cells"].items() <= json.loads(text_of(tmp_path / "cells.json"))["cells"].items()


def first_study(resume):
    problems, formulations = [pf.OPF, functools.partial(pf.OTS, max_open=1), pf.CAP], [pf.SOC(), pf.QCExtremePoint()]
    return [pf.compare(RING, problems, formulations, resume=resume, workers=1, time_limit=5)]


@pytest.mark.parametrize(
    ("path", "study"),
    [
        (DATA / "resume-1-problems.json", first_study),
        (SECOND / "resume.json", ring_study),
        (THIRD / "resume.json", rules_study),
    ],
    ids=["first", "second", "third"],
)
def test_stored_cells_are_not_solved_again(path, study, tmp_path):
    stored = text_of(path)
    (tmp_path / "cells.json").write_text(stored)
    objectives = {cell["seconds"]: cell["objective"] for cell in json.loads(stored)["cells"].values()}
    for table in study(tmp_path / "cells.json"):
        assert table[~table.seconds.isin(objectives)].empty
        pd.testing.assert_series_equal(table.seconds.map(objectives).astype(float), table.objective, check_names=False)
    assert text_of(tmp_path / "cells.json") == stored


def test_cells_that_may_be_stale_are_kept_and_give_the_same_numbers(tmp_path):
    """The third release's keys left out tap ranges, storage and the like, so such cells are solved again."""
    stored = json.loads(text_of(THIRD / "resume.json"))["cells"]
    (tmp_path / "cells.json").write_text(text_of(THIRD / "resume.json"))
    (table,) = levers_study(tmp_path / "cells.json")
    assert list(table.lower_bound) == near([3448.796, 6140.343])
    assert list(table.best_plan) == near([3462.049, 10077.741])
    assert stored.items() <= json.loads(text_of(tmp_path / "cells.json"))["cells"].items()


@pytest.mark.parametrize("release", SURFACES)
def test_released_names_take_the_same_calls(release):
    """Every public name, and each method and hook that the manual named."""
    signatures = SURFACES[release]["signatures"]
    assert {name for name in signatures if "." not in name} <= set(pf.__all__)
    faults = {
        name: broken_calls(released, parameters(operator.attrgetter(name)(pf)))
        for name, released in signatures.items()
        if released is not None  # a class that only powerforms makes
    }
    if release == "second":
        faults["contingencies"].remove("enforce_q_limits defaults to None, not False")  # False unless the source asks
    assert {name: found for name, found in faults.items() if found} == {}


@pytest.mark.parametrize(
    ("today", "fault"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: 0, None),
        (lambda a, d=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, b=3, *, c=2: 0, "b defaults to 3, not 1"),
        (lambda a, *, b=1, c=2: 0, "b is gone, or is passed in another way"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and required"),
    ],
)
def test_a_changed_signature_is_noticed(today, fault):
    assert broken_calls(parameters(lambda a, b=1, *, c=2: 0), parameters(today)) == [fault] * bool(fault)


def commands_under(key):
    return [(release, command) for release, surface in SURFACES.items() for command in surface[key]]


@pytest.mark.parametrize(("release", "command"), commands_under("flags"))
def test_released_flags_keep_their_defaults_and_choices(release, command):
    today = flags(parser())[command]
    for flag, (default, count, choices) in SURFACES[release]["flags"][command].items():
        assert today[flag][:2] == [default, count], flag
        assert today[flag][2] is None or (choices and set(choices) <= set(today[flag][2])), flag
    assert SURFACES[release]["formulations"].items() <= FORMULATIONS.items()


@pytest.mark.parametrize(("release", "command"), commands_under("json"))
def test_released_json_keys_are_still_printed(release, command, capsys):
    name, *options = command.split()
    assert main([name, str(RING), *options, "--json", "--workers", "1"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["format"] == 1
    for key, columns in SURFACES[release]["json"][command].items():
        assert key in printed
        assert not columns or set(columns) <= set(printed[key][0])
