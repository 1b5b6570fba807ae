"""What users may rely on: saved results, the examples, and the code and the commands in the manual."""

import ast
import importlib
import math
import re
import runpy
from pathlib import Path

import attrs
import pandas as pd
import programs
import pytest
from grids import RELAXATIONS, RING, name_of, pglib
from programs import PAGES, ROOT, text_of
from surface import flags

import powerforms as pf
from powerforms.cli.arguments import parser
from powerforms.cli.main import main

EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
CODE = {page.stem: programs.still_to_run(programs.snippets(text_of(page))) for page in PAGES}
COMMANDS = {page.stem: list(programs.commands(text_of(page))) for page in PAGES}
PLACEHOLDER = re.compile(r"[A-Z][A-Z|=,_]*")
FROM_PIP = re.compile(r"(pglib_opf_)?case\d\w*")
INPUT_FILES = ("plan", "start", "outages", "costs")


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.DC(), pf.SOC()], ids=name_of)
def test_a_result_survives_saving(tmp_path, formulation):
    solution = pf.OTS(RING, formulation).solve(workers=1)
    solution.save(tmp_path / "result.json")
    again = pf.Solution.load(tmp_path / "result.json")
    assert repr(again) == repr(solution)
    for name in ("bus", "gen", "branch"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(solution, name))


@pytest.mark.parametrize("content", ['{"format": 2}', '{"format": 1}', "[]", "{"])
def test_other_json_is_refused(tmp_path, content):
    (tmp_path / "result.json").write_text(content)
    with pytest.raises(pf.InputError, match="not a powerforms result"):
        pf.Solution.load(tmp_path / "result.json")


def test_a_name_is_text_in_a_notebook():
    page = attrs.evolve(pf.OPF(RING).solve(), case="<script>")._repr_html_()
    assert "&lt;script&gt;" in page
    assert "Objective" in page


def test_every_public_name_can_be_imported():
    assert all(callable(getattr(pf, name)) for name in pf.__all__)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_examples_run_on_the_public_interface(path, capsys, tmp_path, monkeypatch):
    text = text_of(path)
    assert "from powerforms" not in text
    assert not re.search(r"\._[a-z]", text)
    if not programs.is_released(text):
        programs.confine(monkeypatch, tmp_path, most_seconds=4)
        programs.end_at_cost(monkeypatch, math.inf)
        programs.run(text, path)
        out = capsys.readouterr().out
        assert out
        assert "NaN" not in out
        assert "not a valid" not in out


@pytest.mark.parametrize("problem", [pf.OPF, pf.OTS])
def test_the_new_relaxation_tightens_a_bound(problem):
    plain, new = (
        problem(pglib("case3_lmbd__api"), kind()).solve().lower_bound
        for kind in (pf.SOC, example("new_relaxation")["CurrentCap"])
    )
    assert plain + 1 < new <= problem(pglib("case3_lmbd__api")).solve(workers=1).objective
    assert len((ROOT / "examples" / "new_relaxation.py").read_text(encoding="utf-8").splitlines()) < 30


def test_combined_strengthenings_beat_both():
    kinds = pf.QCCycles, pf.SDP, example("combine")["CyclesAndSDP"]
    *parts, both = (pf.OPF(pglib("case3_lmbd__sad"), kind()).solve().lower_bound for kind in kinds)
    assert max(parts) + 1 < both <= 5959.32


def test_the_new_problem_works_with_every_formulation():
    shedding, network = example("load_shedding")["LoadShedding"], pglib("case5_pjm").with_load(1.6)
    certified = pf.certify(shedding, network, gap=0.01, workers=1)
    assert certified.status == "optimal"
    assert shedding(network, pf.DC()).solve().objective >= 70  # 1600 MW of load, 1530 MW of generation
    for formulation in RELAXATIONS:
        assert 70 <= shedding(network, formulation).solve().lower_bound <= certified.objective + 1e-6


@pytest.mark.parametrize("page", [page for page, code in CODE.items() if code])
def test_the_code_in_the_manual_runs(page, tmp_path, monkeypatch, capsys):
    programs.confine(monkeypatch, tmp_path, most_seconds=4)
    programs.end_at_cost(monkeypatch, math.inf)
    programs.run(CODE[page], page)
    assert not re.search(r"not a valid|\bfailed\b", capsys.readouterr().out)


def filled_in(words):
    """With a value for each placeholder, and for the case if the text names only the command."""
    known = flags(parser()).get(words[0], {})
    filled = words[:1] if words[0] != "COMMAND" else ["ots"]
    for word in words[1:] or ["CASE"]:
        choices = known.get(filled[-1], [None])[-1]
        if PLACEHOLDER.fullmatch(word):
            filled.append(choices[0] if choices else "1")
        else:
            filled.append(word.partition("|")[0])
    if "argument 1" in known and filled[1].startswith("-") and not any(map(is_a_case, words)):
        filled.insert(1, "1")
    return filled


def is_a_case(word):
    return word == "CASE" or bool(FROM_PIP.fullmatch(word))


def parsed(words):
    try:
        return parser().parse_args(filled_in(words))
    except SystemExit as end:  # --help and --version
        assert not end.code
        return None


def needs_only_pip(words):
    """No placeholder, no cluster, and no case, list or module of the reader's own."""
    arguments = parsed(words)
    if arguments is None or filled_in(words) != words or getattr(arguments, "scheduler", None):
        return False
    given = vars(arguments)
    cases = given.get("cases") or ([given["case"]] if "case" in given else [])
    files = [given[name] for name in INPUT_FILES if programs.is_file_name(given.get(name))]
    own_class = any(re.search(r"\w:[A-Z]", word) for word in words)
    return all(map(FROM_PIP.fullmatch, cases)) and all(Path(file).exists() for file in files) and not own_class


@pytest.mark.parametrize("page", [page for page, commands in COMMANDS.items() if commands])
def test_the_commands_in_the_manual_parse_and_run(page, tmp_path, monkeypatch, capsys):
    programs.confine(monkeypatch, tmp_path, most_seconds=0.6)
    seen = [words for other in list(COMMANDS)[: list(COMMANDS).index(page)] for words in COMMANDS[other]]
    for words in COMMANDS[page]:
        if needs_only_pip(words) and (words not in seen or any(map(programs.is_file_name, words))):
            capsys.readouterr()
            assert main([*words, *["--workers", "1"] * ("--workers" in words)]) == 0, words
            assert capsys.readouterr().out
        seen.append(words)


def test_commands_are_found_wherever_a_page_has_them():
    page = """Try `powerforms ots
case5`, or `pf.load`.
```sh
pip install powerforms && powerforms opf case9 -f 'qc-rm(current=false)' > out.txt  # a bound
powerforms opf|ots CASE... [--max-open K] [options of ots]
```"""
    assert [" ".join(words) for words in programs.commands(page)] == [
        "ots case5",
        "opf case9 -f qc-rm(current=false)",
        "opf CASE --max-open K",
        "ots CASE --max-open K",
    ]
    with pytest.raises(pf.InputError, match="--max-open"):
        parsed(["opf", "CASE", "--max-open", "K"])


def test_only_released_code_is_left_out():
    start = 'import powerforms as pf\nnet = pf.load("pglib_opf_case5_pjm")\n'
    diagnosis, new = "print(pf.diagnose(net.with_load(1.5)))\n", "print(net.name)\n"
    assert not programs.still_to_run([start, diagnosis])
    assert programs.statements(programs.still_to_run([start, diagnosis, new])) == programs.statements(start + new)
    assert diagnosis in programs.still_to_run([start.replace("case5_pjm", "case3_lmbd"), diagnosis])


@pytest.mark.parametrize("path", sorted((ROOT / "benchmarks").glob("*.py")), ids=lambda path: path.stem)
def test_the_benchmarks_find_what_they_import(path):
    """They are not run, because some need packages that the tests do not."""
    for node in ast.walk(ast.parse(text_of(path))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("powerforms"):
            module = importlib.import_module(node.module)
            for name in (alias.name for alias in node.names):
                assert hasattr(module, name) or importlib.import_module(f"{node.module}.{name}")
