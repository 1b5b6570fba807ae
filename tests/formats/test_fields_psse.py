"""Every field of a PSS/E file is used, named in a note or refusal, or listed here as irrelevant with the reason.

Loading a file for each field would take minutes. So one file holds many small districts, each tied to the slack bus
and each with one field changed, and a district's data is compared with that of an unchanged one.
"""

import json
import re
from collections import defaultdict
from collections.abc import Mapping

import attrs
import numpy as np
import pytest
from raw_files import SECTIONS

import powerforms as pf
from powerforms.formats.powsybl import psse
from powerforms.formats.powsybl.psse_notes import unused_data
from powerforms.formats.powsybl.records import Case
from powerforms.formats.powsybl.restating import restate

# A field is written name=value, or name=value>other if the audit changes it to `other`. A plus marks the fields of
# version 35 and a star those of version 33, a bar starts a new line, and #3 is the number of the district's third bus.
OWNERS = "o1=1>2 f1=1>0.5 o2=0>3 f2=1>0.5 o3=0>4 f3=1>0.5 o4=0>5 f4=1>0.5"


def rates(prefix=""):
    further = " ".join(f"+{prefix}rate{k}=0>50" for k in range(4, 13))
    return f"{prefix}rate1=100>90 {prefix}rate2=120>110 {prefix}rate3=120>130 {further}"


def winding(k):
    return (
        f"windv{k}=1>1.02 nomv{k}=220>230 ang{k}=0>30 {rates(f'wdg{k}')} cod{k}=1>0 cont{k}=#2>#3 +node{k}=0>1 "
        f"rma{k}=1.1>1.2 rmi{k}=0.9>0.8 vma{k}=1.05>1.04 vmi{k}=0.95>0.96 ntp{k}=3>4 tab{k}=0>#1 cr{k}=0>0.01 "
        f"cx{k}=0>0.01 cnxa{k}=0>30"
    )


def bridge(end, bus):
    fields = (
        f"ip@={bus}>#4 nb@=2>4 anmx@=25>15 anmn@=10>24 rc@=0.1>2 xc@=10>15 ebas@=160>162 tr@=1>1.01 tap@=1>0.99 "
        "tmx@=1.5>1.2 tmn@=0.5>0.8 stp@=0.01>0.02 ic@=0>#4 +nd@=0>1 if@=0>#1 it@=0>#2 id@='1'>'2' xcap@=0>5"
    )
    return fields.replace("@", end)


def converter(end, bus, kind, setpoint):
    fields = (
        f"ibus@={bus}>#4 type@={kind}>0 mode@=1>2 dcset@={setpoint}>{setpoint + 5} acset@=1>0.98 aloss@=500>900 "
        "bloss@=2>3 minloss@=0>5000 smax@=300>90 imax@=0>900 pwf@=1>0.5 maxq@=90>80 minq@=-90>-80 vsreg@=0>#1 "
        "+nreg@=0>1 rmpct@=100>50"
    )
    return fields.replace("@", end)


BLOCKS = " ".join(f"+s{k}=1>0 n{k}=1>2 b{k}={1 + k % 2}>3" for k in range(1, 9))
SAMPLES = {
    "caseid": "ic=0>1 sbase=100>200 rev=35>34 xfrrat=0>1 nxfrat=0>1 basfrq=50>60",
    "bus": "ibus=#5>#6 name='A'>'B' baskv=220>110 ide=1>4 area=1>2 zone=1>2 owner=1>2 vm=1>1.01 va=0>2 "
    "*nvhi=1.1>1.05 *nvlo=0.9>0.95 *evhi=1.1>1.2 *evlo=0.9>0.8",
    "load": "ibus=#2>#3 loadid='1'>'2' stat=1>0 area=1>2 zone=1>2 pl=9>8 ql=3>2 ip=0>1 iq=0>1 yp=0>1 yq=0>1 owner=1>2 "
    "scale=1>0 *intrpt=0>1 +dgenp=1>2 +dgenq=1>2 +dgenm=1>0 +loadtype='A'>'B'",
    "fixshunt": "ibus=#2>#3 shntid='1'>'2' stat=1>0 gl=1>2 bl=5>6",
    "generator": "ibus=#1>#4 machid='1'>'2' pg=9>8 qg=1>2 qt=50>40 qb=-50>-40 vs=1>1.02 ireg=0>#2 +nreg=0>1 "
    "mbase=100>50 zr=0>0.01 zx=1>0.2 rt=0>0.01 xt=0>0.1 gtap=1>1.05 stat=1>0 rmpct=100>50 pt=50>40 pb=0>5 "
    f"+baslod=0>2 {OWNERS} wmod=0>2 wpf=0.9>0.8",
    "acline": f"ibus=#1>#4 jbus=#2>#3 ckt='2'>'3' rpu=0.01>0.02 xpu=0.1>0.2 bpu=0>0.1 +name='A'>'B' {rates()} "
    f"gi=0>0.01 bi=0>0.01 gj=0>0.01 bj=0>0.01 stat=1>0 met=1>2 len=0>9 {OWNERS}",
    "sysswd": f"ibus=#1>#4 jbus=#2>#3 ckt='@1'>'@2' xpu=0.001>0.002 {rates()} stat=1>0 nstat=1>0 met=1>2 stype=2>3 "
    "name='A'>'B'",
    "transformer": "ibus=#1>#4 jbus=#2>#4 kbus=#3>#4 ckt='1'>'2' cw=3>2 cz=2>1 cm=1>2 mag1=0.001>0.002 "
    f"mag2=-0.01>-0.02 nmet=2>1 name='A'>'B' stat=1>2 {OWNERS} *vecgrp='YNyn0'>'YNd1' +zcod=0>1 | "
    "r1_2=0.01>0.02 x1_2=0.1>0.11 sbase1_2=200>210 r2_3=0.01>0.02 x2_3=0.12>0.13 sbase2_3=200>210 r3_1=0.01>0.02 "
    f"x3_1=0.14>0.15 sbase3_1=200>210 vmstar=1>1.01 anstar=0>2 | {winding(1)} | {winding(2)} | {winding(3)}",
    "area": "iarea=#1>#2 isw=0>#1 pdes=0>50 ptol=10>5 arname='A'>'B'",
    "twotermdc": "name='D#1'>'D#2' mdc=1>0 rdc=10>12 setvl=100>90 vschd=400>390 vcmod=0>300 rcomp=0>5 delti=0>0.1 "
    f"met='I'>'R' dcvmin=0>100 cccitmx=20>30 cccacc=1>0.5 | {bridge('r', '#2')} | {bridge('i', '#3')}",
    "vscdc": f"name='V#1'>'V#2' mdc=1>0 rdc=5>6 {OWNERS} | {converter('1', '#2', 1, 200)} | "
    + converter("2", "#3", 2, 50),
    "impcor": "itable=#1>#2 tap=0.9>0.8 refact=2>3 +imfact=0>0.5",
    "ntermdc": "name='M' nconv=0 ndcbs=0 ndcln=0 mdc=0>1",
    "msline": "ibus=#1>#2 jbus=#3>#2 mslid='&1'>'&2' met=1>2 dum1=#4>#2 "
    + " ".join(f"dum{k}=0>#2" for k in range(2, 10)),
    "zone": "izone=#1>#2 zoname='A'>'B'",
    "iatransfer": "arfrom=1>3 arto=2>3 trid='A'>'B' ptran=5>0",
    "owner": "iowner=#1>#2 owname='A'>'B'",
    "facts": "name='F#1'>'F#2' ibus=#2>#3 jbus=0>#3 mode=1>0 pdes=0>5 qdes=0>5 vset=1>1.02 shmx=50>40 trmx=0>9 "
    "vtmn=0.9>0.8 vtmx=1.1>1.2 vsmx=1>2 imx=0>9 linx=0.05>0.1 rmpct=100>50 owner=1>2 set1=0>1 set2=0>1 vsref=0>1 "
    "fcreg=0>#1 +nreg=0>1 mname=''>'A'",
    "swshunt": "ibus=#2>#3 +shntid='1'>'2' modsw=1>2 adjm=0>1 stat=1>0 vswhi=1.05>1.04 vswlo=0.95>0.96 swreg=0>#3 "
    f"+nreg=0>1 rmpct=100>50 rmidnt=''>'A' binit=2>5 {BLOCKS}",
    "indmach": "ibus=#2 imid='1' stat=0>1",
    "sub": "isub=#1>#2 name='A'>'B' lati=0>50 long=0>8 srg=0.1>0.2",
    "subnode": "inode=2>3 name='A'>'B' ibus=#2>#3 stat=1>0 vm=1.01>1.02 va=1>2",
    "subswd": "inode=1>6 jnode=5>4 swdid='1'>'2' name='A'>'B' type=2>3 stat=1>0 nstat=1>0 xpu=0.0001>0.01 "
    "rate1=0>90 rate2=0>90 rate3=0>90",
    "subterm": "ibus=#2>#3 inode=2>4 type='L'>'F' eqid='1'>'2'",
}
STATION = ("sub", "subnode", "subswd", "subterm")
# The other records that a section needs, and the values that a field needs, to have an effect.
NEEDS = {"transformer": ["impcor"], "impcor": ["transformer"]} | dict.fromkeys(STATION, (*STATION, "load"))
SETTINGS = {
    r"generator\.wpf": {"generator.wmod": "2"},
    r"transformer\.zcod|impcor\..*": {"transformer.tab1": "#1"},
}

NO_REGULATOR = "regulators are not run, as a note says, and a caveat names those whose band is no limit"
NO_SERIES = "it concerns only the series element, which is refused"
CONVERTER_CONTROL = "a note on every such line says that the control of its converters is not followed"
IRRELEVANT = {
    r"caseid\.basfrq": "reactances and susceptances are stated at that frequency",
    r".*\.(area|zone|owner|[of][1-4])|(zone|owner)\..*": "it groups equipment for reports",
    r"area\.(iarea|isw|ptol|arname)|iatransfer\.trid": "interchange is not enforced, and is noted wherever it is set",
    r".*\.n?met": "the metered end only assigns losses to an area",
    r".*\.nstat": "the normal status is not the present one",
    r"load\.intrpt": "no plan sheds load",
    r"load\.loadtype|sub\.(isub|name)|sub(node|swd)\.name|transformer\.vecgrp": "it is a label; ANG holds a shift",
    r"sub\.(lati|long|srg)": "it serves maps and studies of geomagnetic currents",
    r"generator\.(mbase|zr|zx)": "the machine's impedance and its base serve fault and dynamic studies",
    r"generator\.gtap": "it counts only with RT or XT, which are noted",
    r".*\.nreg[12]?": "it picks a node of the regulated bus; a unit holds its own bus, and remote control is noted",
    r"acline\.len": "the impedance is that of the whole line",
    r"sysswd\.stype": "every kind of switching device between buses is a branch that can open",
    r"transformer\.(vmstar|anstar)": "the voltage of the star point follows from those of the buses",
    r"transformer\.(cont|node|vma|vmi|cr|cx)[123]|swshunt\.(vswhi|vswlo|swreg|rmpct|rmidnt)": NO_REGULATOR,
    r"transformer\.cnxa[123]": "it counts only as an asymmetric phase shifter moves, and those stay with that reason",
    r"twotermdc\.(vcmod|delti|dcvmin|(tmx|tmn|stp|nd|if|it|id)[ri])": CONVERTER_CONTROL,
    r"twotermdc\.ccc.*": "it sets the iteration for capacitor commutation, which is refused",
    r"vscdc\.pwf[12]": "it only says how to meet IMAX and SMAX when the setpoint exceeds them",
    r"facts\.(pdes|qdes|trmx|vtmn|vtmx|vsmx|imx|linx|set1|set2|vsref|mname)": NO_SERIES,
}
NOTED_OR_REFUSED = (
    r".*rate(2|[4-9]|1[012])|.*\.rmpct[12]?|load\.scale|generator\.(rt|xt|baslod)|iatransfer\..*"
    r"|twotermdc\.(ic|xcap)[ri]|vscdc\.imax[12]|(ntermdc|indmach)\..*|facts\.jbus|swshunt\.modsw"
    r"|subswd\.(xpu|rate.)|impcor\.itable"
)
NOTED_ONCE_LOADED = r"area\.pdes|generator\.ireg|facts\.fcreg|vscdc\.vsreg[12]"
OF_THE_WHOLE_FILE = r"caseid\..*|bus\.ibus|subnode\.(inode|ibus)|subterm\.(ibus|type|eqid)"


def fields_of(section, version):
    """Return the lines of a sample, each as a list of (name, value, other value)."""
    absent = {32: "+*", 33: "+", 35: ""}[version]
    lines = [re.findall(r"([+*]?)(\w+)=([^>\s]+)>?(\S*)", line) for line in SAMPLES[section].split("|")]
    return [[tuple(field) for mark, *field in line if not mark or mark not in absent] for line in lines]


def sections_of(version):
    absent = {32: ("indmach", "sysswd", *STATION), 33: ("sysswd", *STATION), 35: ()}[version]
    return [section for section in SAMPLES if section not in absent]


def changes_of(version):
    return {
        f"{section}.{name}": other
        for section in sections_of(version)
        for line in fields_of(section, version)
        for name, _, other in line
        if other
    }


def kind_of(field):
    if any(re.fullmatch(pattern, field) for pattern in IRRELEVANT):
        return "irrelevant"
    if re.fullmatch(NOTED_OR_REFUSED, field):
        return "noted"
    if re.fullmatch(NOTED_ONCE_LOADED, field):
        return "loaded"
    return "whole" if re.fullmatch(OF_THE_WHOLE_FILE, field) else "used"


def settings_for(field):
    return next((values for pattern, values in SETTINGS.items() if re.fullmatch(pattern, field)), {})


def record(section, version, values):
    """Return a sample as text, with `values` by field in place of its own."""
    lines = fields_of(section, version)
    return "\n".join(",".join(values.get(f"{section}.{name}", own) for name, own, _ in line) for line in lines)


def district(section, version, values):
    """Return the text of each section for a ring of four buses, with the sample of one section in it."""

    def plain(kind, **own):
        return record(kind, version, {f"{kind}.{name}": value for name, value in own.items()})

    ring = [("1", "#1"), ("#1", "#2"), ("#2", "#3"), ("#3", "#4"), ("#4", "#1")]
    ring += [("#1", "#5")] if section == "bus" else []
    texts = defaultdict(list)
    texts["bus"] = [plain("bus", ibus=f"#{k}", ide="2" if k in (1, 4) else "1", vm=f"1.00{k}") for k in range(1, 5)]
    name = "'A_A_1'"  # as pypowsybl calls a line in the versions that have no name for it
    texts["acline"] = [plain("acline", ibus=one, jbus=other, ckt="'1'", name=name) for one, other in ring]
    samples = {name: record(name, version, values) for name in (section, *NEEDS.get(section, ()))}
    if "impcor" in samples:
        samples["impcor"] += ",1.1,4,0,0,0,0" if version == 35 else ",1.1,4"
    if section in STATION:
        sub, node, switch, terminal = (samples.pop(name) for name in STATION)
        nodes = [f"{k},'N',#2,1,{node.split(',', 4)[4]}" for k in (1, 4, 5, 6)]  # at the sample's voltage
        switches = [f"1,{k},'9','S',2,1,1,0,0,0,0" for k in (2, 4, 6)]
        terminals = ["#2,5,'B',#1,'1'", "#2,6,'B',#3,'1'"]
        samples["sub"] = "\n".join([sub, *nodes, node, "0", *switches, switch, "0", *terminals, terminal, "0"])
    for name, text in samples.items():
        texts[name].append(text)
    return texts


def file_text(version, districts, header=None):
    texts = defaultdict(list)
    texts["bus"].append(record("bus", version, {"bus.ibus": "1", "bus.ide": "3"}))
    texts["generator"].append(record("generator", version, {"generator.ibus": "1"}))
    for number, sections in enumerate(districts, 100):
        for name, records in sections.items():
            texts[name] += [text.replace("#", str(number)) for text in records]
    names = [name for name in SECTIONS if name in sections_of(version) or name == "gne"]
    names = ["system", *names, "sub"] if version == 35 else names
    head = record("caseid", version, {"caseid.rev": str(version)} | (header or {}))
    return "\n".join([head, "", "", *(text for name in names for text in (*texts[name], "0 /")), "Q", ""])


def loaded(folder, text, name="grid.raw"):
    (folder / name).write_text(text)
    return pf.load(folder / name)


def rounded(value):
    if attrs.has(type(value)):
        return [rounded(part) for part in attrs.astuple(value, recurse=False)]
    if isinstance(value, np.ndarray):
        return (value.round(9) + 0 if value.dtype.kind in "fc" else value).tolist()
    if isinstance(value, float | complex):
        return round(value.real, 9) + 0, round(value.imag, 9) + 0
    return [rounded(part) for part in value] if isinstance(value, tuple) else value


def data_by_district(grid, with_regulators):
    """Return all that the network says of the elements of each district, without the district's number."""
    facts = []
    for table in (grid.buses, grid.generators, grid.branches):
        columns = attrs.asdict(table, recurse=False, filter=lambda field, _: field.name not in ("origin", "va_start"))
        columns = [
            rounded(grid.buses.id[values] if name.endswith("bus") else values) for name, values in columns.items()
        ]
        facts += zip(table.id, zip(*columns, strict=True), strict=True)
    for owner in filter(None, (grid.given, grid.given.switchgear, with_regulators and grid.given.regulators())):
        for name, values in attrs.asdict(owner, recurse=False).items():
            if isinstance(values, Mapping):
                facts += [(label, name, rounded(value)) for label, value in values.items()]
            elif isinstance(values, frozenset) or name == "out_of_service":
                facts += [(label, name) for label in values]
    found = defaultdict(set)
    for fact in facts:
        if number := re.search(r"(\d{3})\d", str(fact[0])):
            found[int(number[1]) - 100].add(re.sub(rf"(?<![\d.]){number[1]}(\d)(?![\d.])", r"#\1", str(fact)))
    return found


def without_effect(folder, trials, with_regulators=False):
    """Return the names of the trials that change nothing. Each is a section, and its values before and after."""
    places = {}
    for section, *pair in trials.values():
        for values in pair:
            places.setdefault((section, *values.items()), len(places))
    text = file_text(35, [district(section, 35, dict(values)) for section, *values in places])
    data = data_by_district(loaded(folder, text), with_regulators)
    return {
        name
        for name, (section, before, after) in trials.items()
        if data[places[section, *before.items()]] == data[places[section, *after.items()]]
    }


@pytest.mark.parametrize("version", [33, 35])
def test_the_samples_have_every_section_and_field_that_the_reader_knows(version):
    sections = [section for section in sections_of(version) if section != "caseid"]
    case = Case(file_text(version, [district(section, version, {}) for section in sections]), False)
    assert case.unknown() == []
    assert set(SECTIONS) - {"gne"} <= set(SAMPLES)  # any GNE device is refused
    for section in set(sections_of(version)) - {"sub", "subterm", "impcor"}:  # pypowsybl reads the first two
        names = [name for line in fields_of(section, version) for name, _, _ in line]
        read = case[section][-1]
        layout = [field for line in read.lines.values() for field in line] or list(read.cells)
        assert layout == names, section


@pytest.mark.parametrize("with_steps", [False, True])
def test_a_field_changes_the_network_unless_it_is_listed(tmp_path, with_steps):
    changes = changes_of(35)
    sections = [name for name in sections_of(35)[1:] if (name in ("transformer", "fixshunt", "swshunt")) == with_steps]
    irrelevant = {field: other for field, other in changes.items() if kind_of(field) == "irrelevant"}
    trials = {section: (section, {}, irrelevant) for section in sections}
    for field, other in changes.items():
        if kind_of(field) == "used" and (section := field.split(".")[0]) in sections:
            trials[field] = section, settings_for(field), settings_for(field) | {field: other}
    assert without_effect(tmp_path, trials, with_steps) == set(sections)


def test_the_fields_of_older_versions_mean_the_same(tmp_path):
    """Each sample has its irrelevant fields changed, so that a field which is taken for its neighbour shows."""
    values = {field: other for field, other in changes_of(35).items() if kind_of(field) == "irrelevant"}
    values |= {"load.dgenm": "0"}
    sections = "load", "fixshunt", "generator", "transformer", "twotermdc", "vscdc", "msline", "facts", "swshunt"
    old, new = (
        loaded(tmp_path, file_text(version, [district(section, version, values) for section in sections]))
        for version in (33, 35)
    )
    assert data_by_district(old, False) == data_by_district(new, False)


@pytest.mark.parametrize("version", [32, 33, 35])
def test_a_field_that_is_not_used_is_noted_or_refused(version):
    def said(field, values):
        case = Case(file_text(version, [district(field.split(".")[0], version, settings_for(field) | values)]), False)
        try:
            return unused_data(case), restate(case)
        except pf.InputError as refusal:
            return str(refusal)

    changes = {field: other for field, other in changes_of(version).items() if kind_of(field) == "noted"}
    assert [field for field, other in changes.items() if said(field, {}) == said(field, {field: other})] == []


def test_the_header_and_the_references_between_records_are_used():
    def outcome(values):
        sections = [district(section, 35, values) for section in ("bus", "transformer", "sub")]
        try:
            net, supplement = psse.load({"grid.raw": file_text(35, sections, values).encode()}, "grid")
        except pf.InputError as refusal:
            return str(refusal)
        return net.get_lines().x.tolist(), net.get_loading_limits().reset_index().type.tolist(), supplement.notes

    before = outcome({})
    assert not any("left out the nodes" in note for note in before[-1])
    changes = {field: other for field, other in changes_of(35).items() if kind_of(field) == "whole"}
    assert not isinstance(before, str)
    assert [field for field, other in changes.items() if outcome({field: other}) == before] == []


def test_notes_and_caveats_reach_the_network(tmp_path):
    values = {"load.scale": "0", "load.loadtype": "'A',7"}
    values |= {field: other for field, other in changes_of(35).items() if kind_of(field) == "loaded"}
    values |= {"facts.fcreg": "#3", "vscdc.vsreg1": "#1", "vscdc.vsreg2": "#4"}
    sections = "load", "area", "generator", "facts", "vscdc"
    grid = loaded(tmp_path, file_text(35, [district(section, 35, values) for section in sections]))
    said = [*grid.notes, *(caveat.text for caveat in grid.given.caveats)]
    remote = " ".join(text for text in said if "another bus" in text)
    assert all(label in remote for label in ("B1021-G1", "F1031", "1042-V1041", "1043-V1041")), remote
    assert any("further fields at the end of load records" in note for note in grid.notes)
    assert any("interchange targets of these areas: A1011" in note for note in grid.notes)
    assert any(caveat.topic == "periods" and "SCALE 0" in caveat.text for caveat in grid.given.caveats)


def test_a_table_or_field_that_is_not_known_is_named():
    tables = {
        "caseid": {"fields": ["rev", "title1"], "data": [35, "A"]},
        "load": {"fields": ["ibus", "colour"], "data": [[1, "red"]]},
        "newton": {"fields": ["itmxn"], "data": [20]},
        "storage": {"fields": ["ibus"], "data": [[1]]},
    }
    assert Case(json.dumps({"network": tables}), True).unknown() == ["the field colour of load", "the table storage"]
    text = file_text(33, []).replace("Q\n", "7,'MORE'\n0 /\nQ\n")
    assert Case(text, False).unknown() == [f"the records from line {text.count(chr(10)) - 2}"]
