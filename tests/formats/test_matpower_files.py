import codecs
import random
import re

import numpy as np
import pytest
import scipy.io
from grids import RING, case, ring_with

import powerforms as pf
from powerforms.basics import files
from powerforms.network import assemble

TEXT = RING.read_text(encoding="utf-8")
CLEAN = pf.load(RING)

SAVED = {
    "byte-order mark": codecs.BOM_UTF8 + TEXT.encode(),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 big-endian without a mark": TEXT.encode("utf-16-be"),
    "Windows-1252": (TEXT + "% café …\n").encode("cp1252"),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "CR": TEXT.replace("\n", "\r").encode(),
    "commas": re.sub(r"(?<=\d)\t", ", ", TEXT).encode(),
    "no-break spaces": TEXT.replace("\t", "\u00a0").encode(),
    "rows without semicolons": re.sub(r"(?m)^(\t.*\d);$", r"\1", TEXT).encode(),
    "rows on one line": re.sub(r"(?<=\d);\n\t", "; ", TEXT).encode(),
    "continued rows": TEXT.replace("\t230\t", " ... kV follows\n 230 ").encode(),
    "block comment": TEXT.replace("mpc.gen = [", "%{\nmpc.baseMVA = 1;\n%}\nmpc.gen = [").encode(),
    "commented row": TEXT.replace("mpc.gen = [", "mpc.gen = [ % it's ]\n% 9 9 9;").encode(),
    "other struct": TEXT.replace("mpc", "grid").encode(),
    "script": TEXT.partition("\n")[2].encode(),
    "version 1": TEXT.replace("function mpc", "function [baseMVA, bus, gen, branch, areas, gencost]")
    .replace("mpc.", "")
    .encode(),
    "arithmetic": TEXT.replace("baseMVA = 100", "baseMVA = 200/2").replace("\t120\t", "\t240/sqrt(4)\t").encode(),
    "exponents": TEXT.replace("\t120\t", "\t1.2E+02\t").replace("\t60\t", "\t+6d1\t").encode(),
    "extra columns": TEXT.replace("0.94;", "0.94 7 8 9 NaN;").encode(),
    "closing end": (TEXT + "end\n").encode(),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_saved_another_way_reads_the_same(tmp_path, content):
    path = tmp_path / "réseau 1.m"
    path.write_bytes(content)
    assert pf.load(path).fingerprint() == CLEAN.fingerprint()


def test_tables_are_read_with_their_own_ids_and_units():
    assert CLEAN.buses.id.tolist() == [1, 2, 5, 7]
    assert CLEAN.buses.load[2] == pytest.approx(1.2 + 0.3j)
    assert CLEAN.branches.y_tt[4] == pytest.approx(1 / (0.005 + 0.05j) + 0.005j)
    assert CLEAN.costs(np.array([1.0, 0.5, 0, 0])) == pytest.approx(0.01 * 100**2 + 1300 + 0.02 * 50**2 + 45 * 50)


def test_column_assignments_are_applied(tmp_path):
    tail = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
ohms = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohms;
mpc.bus(:, QD) = mpc.bus(:, PD) .* tan(acos(0.8));
"""
    network = pf.load(ring_with(tmp_path, tail=tail))
    assert network.branches.y_ft == pytest.approx(529 * CLEAN.branches.y_ft)
    assert network.buses.load.imag == pytest.approx(0.75 * CLEAN.buses.load.real)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "mpc.bus(end + 1, :) = 1;",
        "mpc.branch(2, :) = [];",
        "if nargin > 0, mpc.baseMVA = 10; end",
        "for k = 1:2, mpc.baseMVA = 10; end",
        "system('touch executed');",
        "x = eval('mpc.baseMVA = 1');",
        "k = rand(); mpc.bus(:, 3) = k * mpc.bus(:, 3);",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);",
        "mpc.bus(:, 3) = mpc.bus(1:2, 3);",
        "mpc.gen = mpc.gen';",
        "mpc.baseMVA = 2^3^2;",
    ],
)
def test_other_statements_are_refused_with_their_line(tmp_path, monkeypatch, statement):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(pf.InputError, match=f"ring.m, line {TEXT.count(chr(10)) + 1}"):
        pf.load(ring_with(tmp_path, tail=statement))
    assert not (tmp_path / "executed").exists()


@pytest.mark.parametrize("field", ["shunt = [1 2 3]", "softlims.RATE_A = 1", "A = [1 0; 0 1]", "reserves.req = 50"])
def test_what_is_not_modelled_is_refused_by_name(tmp_path, field):
    with pytest.raises(pf.InputError, match=f"{field.split()[0]} is not modelled"):
        pf.load(ring_with(tmp_path, tail=f"mpc.{field};"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("60\t15\t", "60\t", r"line 7, mpc.bus: row 2 has 12 values where the others have 13"),
        ("\t60\t", "\tNaN\t", r"line 7, bus row 2, PD: nan"),
        ("\t60\t", "\t6o\t", r"line 7, mpc.bus: '6o' is not a number"),
        ("\t60\t", "\t6.0.1\t", r"line 7, mpc.bus: '6.0.1' in column 3"),
        ("\t7\t1\t50", "\t5\t1\t50", r"line 9, bus row 4, BUS_I: bus 5 is repeated"),
        ("\t2\t5\t0.012", "\t2\t6\t0.012", r"line 17, branch row 2, T_BUS: there is no bus 6"),
        ("0.012\t0.1", "0\t0", r"line 17, branch row 2, BR_X: the impedance is zero"),
        ("200\t0;", "200\t250;", r"line 13, gen row 2, PMIN: the minimum 250 is above PMAX"),
        ("1.06\t0.94", "0.9\t0.94", r"line 6, bus row 1, VMIN"),
        ("-25\t30", "35\t30", r"line 18, branch row 3, ANGMIN"),
        ("\t2\t0\t0\t3\t0.02\t45\t0;\n", "", r"1 cost rows for 2 generators"),
        ("\t3\t0.02", "\t5\t0.02", r"line 24, gencost row 2, NCOST"),
        ("mpc.baseMVA = 100;", "", r"it has no baseMVA"),
        (TEXT[TEXT.index("\t7\t1\t0.01") :], "", r"line 15: mpc.branch is cut off"),
    ],
)
def test_a_malformed_file_gets_one_line_with_the_cause(tmp_path, old, new, message):
    with pytest.raises(pf.InputError, match=f"ring.m.*{message}") as caught:
        pf.load(ring_with(tmp_path, old, new))
    assert "\n" not in str(caught.value)


def test_mutated_files_give_a_result_or_a_clear_error(tmp_path):
    chance, path, outcomes = random.Random(0), tmp_path / "mutant.m", []
    pieces = [*"0123456789-.;,[]{}()'%=e \n\t\0", "NaN", "Inf", "-Inf", "1e308", "1e-320", "...", "mpc.", "%{\n"]
    for trial in range(800):
        text = TEXT
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(text))
            text = text[:at] + chance.choice(["", *pieces]) + text[at + chance.choice([0, 1, 1, 3, 40]) :]
        path.write_text(text, encoding="utf-8")
        try:
            network = pf.load(path)
            if trial % 16 == 0:
                pf.OPF(network, pf.SOC() if trial % 32 else pf.ACPolar()).solve(work_limit=0.5).to_dict()
            outcomes.append("read")
        except pf.InputError as error:
            assert "mutant.m" in str(error) or "infinite" in str(error)
            outcomes.append("refused")
    assert outcomes.count("read") > 100
    assert outcomes.count("refused") > 100


@pytest.mark.parametrize("struct", [True, False])
def test_mat_files_and_dicts_agree(tmp_path, struct):
    grid = case([0, 50], [(1, 100, 10)], [(1, 2, 0.1, 80, 30)])
    scipy.io.savemat(tmp_path / "two.mat", {"mpc": grid} if struct else grid, do_compression=True)
    assert pf.load(tmp_path / "two.mat").fingerprint() == pf.load(grid).fingerprint()


@pytest.mark.parametrize("name", ["bad.mat", "bad.json", "bad.m"])
@pytest.mark.parametrize("content", [b"", b"\x89PNG\r\n" * 40, b"[1, 2]"])
def test_a_file_of_another_kind_is_refused(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(pf.InputError, match=name):
        pf.load(tmp_path / name)


@pytest.mark.parametrize("source", ["missing.m", "no_such_case", "pglib_opf_case0", 7])
def test_a_missing_source_is_named(source):
    with pytest.raises(pf.InputError, match=str(source) if source != 7 else "int"):
        pf.load(source)


def test_limits_on_size(tmp_path, monkeypatch):
    with (tmp_path / "huge.m").open("wb") as file:
        file.truncate(files.MAX_FILE_BYTES + 1)
    with pytest.raises(pf.InputError, match="256 MiB"):
        pf.load(tmp_path / "huge.m")
    monkeypatch.setattr(assemble, "MAX_BUSES", 3)
    with pytest.raises(pf.InputError, match="4 buses are more than the limit of 3"):
        pf.load(RING)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.json").write_text("old")
    monkeypatch.setattr(files.os, "fsync", full)
    with pytest.raises(pf.InputError, match="No space left"):
        files.write_atomically(tmp_path / "out.json", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
