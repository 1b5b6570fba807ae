"""The HTML report, also in a browser, and the labels of the pictures."""

import base64
import copy
import hashlib
import html
import itertools
import json
import re
import shutil

import attrs
import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from grids import as_file, pglib, triangle
from playwright.sync_api import sync_playwright

import powerforms as pf
from powerforms.cli.main import main

ODD_NAME = "</script><img src=x onerror=alert(1)>"
OFFLINE = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"


def read(path):
    """The page's words, and the data of its script."""
    page = path.read_text(encoding="utf-8")
    data = json.loads(re.search(r'<script id="data"[^>]*>(.*?)</script>', page, re.DOTALL)[1])
    body = page[page.index("<body>") : page.index('<script id="data"')]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split()), data


def reported(tmp_path, *arguments, **options):
    pf.report(*arguments, tmp_path / "report.html", workers=1, **options)
    return read(tmp_path / "report.html")


def unpacked(packed):
    whole = np.frombuffer(base64.b64decode(packed["whole"]), "<i2")
    return np.where(whole == -32768, np.nan, whole * packed["step"])


@pytest.fixture(scope="module")
def named():
    """A net with odd names, and a plan that opens the line that has one."""
    net = pandapower.networks.case5()
    net.line["name"] = [f"{ODD_NAME} {index}" for index in net.line.index]
    net.bus["name"] = ["<b>&amp;{{ 7 * 7 }}", "<!--<script>", "Süd", None, "\u2028"]
    network = pf.load(net)
    return net, network, pf.OTS(network, max_open=1).solve(workers=1)


def test_the_report_in_a_browser(named, tmp_path):
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("the browser test needs chromium on the PATH")
    _, network, plan = named
    pf.report(network, plan, path := tmp_path / "report.html", outages=[f"line:{at}" for at in (1, 2)], workers=1)
    trouble, requests = [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(
            executable_path=chromium, args=[*OFFLINE.split(), "--disable-sync"]
        ).new_page()
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        assert ODD_NAME in page.inner_text("#answer")

        def picture():
            return page.evaluate(
                "[...document.querySelectorAll('.map .shapelayer path')].map(line => line.getAttribute('d'))"
            )

        pictures, rows = [picture()], page.locator("#outages tbody tr")
        for row in rows.all():
            row.click()
            pictures.append(picture())
            assert ODD_NAME in page.inner_text("#situation")
        assert len(pictures) == 3
        assert all(one != other for one, other in itertools.combinations(pictures, 2))

        mark = page.locator(".map").first.locator(".point").last  # on the line that is lost
        mark.scroll_into_view_if_needed()
        box = mark.bounding_box()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        assert ODD_NAME in page.inner_text("#tip")

        page.click("#no-outage")
        assert picture() == pictures[0]
        page.fill("#search", "<b>&amp;")
        assert page.inner_text("#matches button").startswith("bus 0 (<b>&amp;{{ 7 * 7 }})")
        page.press("#search", "Enter")
        assert "found" in page.inner_text("#legend")

        orders = []
        for _ in range(2):
            page.click("#outages th:text('Loss of')")
            orders.append([row.inner_text()[:6] for row in rows.all()])
        assert orders == [["line:1", "line:2"], ["line:2", "line:1"]]
        assert page.locator("img").count() == 0
    assert trouble == []
    assert requests == [path.as_uri()]


def test_the_flows_after_an_outage_are_runpps(named, tmp_path):
    net, network, plan = named
    words, data = reported(tmp_path, network, plan, outages=["line:1"])
    assert f"{plan.all_closed:,.0f} → {plan.objective:,.0f}" in words
    assert ODD_NAME in words
    net = copy.deepcopy(net)
    pf.apply_plan(net, plan)
    net.line.loc[1, "in_service"] = False
    pp.runpp(net, numba=False)
    view = data["outages"][0]["views"]["planned"]
    assert unpacked(view["p_mw"]) == pytest.approx(net.res_line.p_from_mw.to_numpy(), abs=0.05)
    assert unpacked(view["vm"]) == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-4)
    assert view["open"] == np.flatnonzero(~net.line.in_service).tolist()


def test_a_saved_plan_is_reported_by_its_own_rules(tmp_path):
    network, rules = pglib("case5_pjm"), {"outages": {"pair": [1, 6], "one": [3]}, "emergency_factor": 1.4}
    plan = pf.OPF(network, security="best-effort", objective="losses", slack="shared", **rules).solve(workers=1)
    plan.save(tmp_path / "plan.json")
    words, data = reported(tmp_path, network, tmp_path / "plan.json")
    assert "multiplied by 1.4" in words
    before = pf.OPF(network, objective="losses").solve()
    for key, result in (("loading_percent", plan), ("given_loading_percent", before)):
        table = pf.contingencies(network, result, slack="shared", **rules)
        found = {row["lost"].partition(":")[0]: row[key] for row in data["outages"]}
        assert found == pytest.approx(dict(zip(table.id, table.loading_percent, strict=True)), abs=1e-3)


def test_a_remedy_is_shown_with_the_flows_that_it_leaves(tmp_path):
    network = pglib("case5_pjm")
    plan = pf.OPF(network, security="strict", corrective_ramp=0.1).solve(workers=1)
    words, data = reported(tmp_path, network, plan)
    remedied = [row["views"] for row in data["outages"] if "remedy" in row]
    assert len(remedied) == len(plan.remedies) > 0
    assert "Keep the remedies" in words
    for views in remedied:
        assert unpacked(views["planned"]["loading"]).max() > 101
        assert unpacked(views["remedied"]["loading"]).max() < 100.02


def test_a_day_has_its_charts(tmp_path):
    network = pglib("case5_pjm")
    plan = pf.OPF(network, periods=[0.8, 1, 0.9], hours=2).solve(workers=1)
    _, data = reported(tmp_path, network, plan)
    assert (data["day"][0]["hours"], data["day"][0]["lines"][0]["values"][:3]) == ([0, 2, 4, 6], [800, 1000, 900])
    assert pf.plot_day(plan, tmp_path / "day.png").axes[0].lines[0].get_ydata()[:3] == pytest.approx([800, 1000, 900])
    with pytest.raises(pf.InputError, match="no plan with periods"):
        pf.plot_day(pf.OPF(network).solve())


def test_what_is_switched_between_periods_is_listed(tmp_path):
    network = pglib("case5_pjm")
    day, switched = pf.OPF(network, periods=[1, 1]).solve(workers=1), pf.OTS(network, switchable=[5]).solve(workers=1)
    early, late = day.states
    opened = attrs.evolve(day.states[late], branch=switched.branch, open_branches=[5])
    words, _ = reported(tmp_path, network, attrs.evolve(day, states={early: day.states[early], late: opened}))
    assert f"Do this {late} open branch 5" in words


def test_a_day_that_switches_says_when_and_has_the_steps_of_the_period_shown(tmp_path):
    words = "ots pglib_opf_case5_pjm -f ac --periods 0.5,1,0.6 --switchable 5,6 --max-changes 1 --workers 1 --steps -o"
    assert main([*words.split(), str(tmp_path / "day.json")]) == 0
    day = pf.Solution.load(tmp_path / "day.json")
    assert [state.open_branches for state in day.states.values()] == [[5], [5], []]
    assert day.steps.objective[5] == pytest.approx(15174.03, abs=0.01)
    words, _ = reported(tmp_path, pglib("case5_pjm"), day, state="2", outages=[1])
    assert "Switch at the start of 2 of 3 periods" in words
    assert "period 0: open branch 5 At the start of period 2: close branch 5" in words
    assert "Open branch 5" not in words
    assert "taken in the period 1" not in words


def test_a_result_without_a_plan_says_why(tmp_path):
    network = pglib("case5_pjm")
    proof = pf.OPF(network.with_load(2), pf.SOC()).solve()
    assert "no plan: it is proven" in reported(tmp_path, network.with_load(2), proof)[0]
    words, data = reported(tmp_path, network, pf.OPF(network, pf.DC()).solve())
    assert "no plan to carry out" in words
    assert "What to do" not in words
    assert not data["outages"]


@pytest.mark.parametrize("command", ["contingencies", "remedies", "actions --max-open 0", "ots -f ac --steps"])
def test_the_commands_write_it_and_name_no_folder(command, tmp_path, monkeypatch, capsys):
    digest = hashlib.sha256(as_file(tmp_path, triangle()).read_bytes()).hexdigest()
    monkeypatch.chdir(tmp_path)
    name, *flags = command.split()
    typed = [name, "grid.m", *flags, "--workers", "1", "--outages", "1,2", "--report", "out.html"]
    assert main(typed) == 0
    words, data = read(tmp_path / "out.html")
    assert f"powerforms {' '.join(typed)} " in words
    assert digest in words
    assert len(data["outages"]) == 2
    assert tmp_path.name not in (tmp_path / "out.html").read_text(encoding="utf-8")


def test_a_wrong_name_or_grid_is_refused(tmp_path, capsys):
    assert main(["opf", "no-such-case.m", "--workers", "1", "--report", str(tmp_path / "plan.pdf")]) == 2
    assert "ends in .html" in capsys.readouterr().err
    with pytest.raises(pf.InputError, match="no power flow"):
        reported(tmp_path, pglib("case5_pjm").with_load(0.9), pf.OPF(pglib("case5_pjm")).solve())
    assert not list(tmp_path.iterdir())


def test_labels_name_the_actions_and_binding_limits_and_do_not_overlap(tmp_path):
    network = pglib("case30_ieee")
    plan = pf.OTS(network, switchable=[3, 14]).solve(workers=1, work_limit=0.3)
    crowded = attrs.evolve(plan, branch=plan.branch.assign(loading_percent=100.0))
    for result in (plan, crowded):
        panel = pf.plot_grid(network, result, tmp_path / "grid.png", before=plan).axes[1]
        assert {"open 3", "open 14", "branch 1: 100%"} <= {text.get_text() for text in panel.texts}
        boxes = [text.get_window_extent() for text in panel.texts]
        assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
