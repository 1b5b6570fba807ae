"""A triangle of 220 kV lines as a PSS/E file, with units at buses 1 and 2 and a load at bus 3."""

import json

SECTIONS = """bus load fixshunt generator acline sysswd transformer area twotermdc vscdc impcor ntermdc msline zone
iatransfer owner facts swshunt gne indmach""".split()  # noqa: SIM905


def bus(number, kind=1, kv=220, vm=1.0, va=0.0, limits="1.1,0.9,1.1,0.9"):
    return f"{number},'N{number}',{kv},{kind},1,1,1,{vm},{va},{limits}"


def unit(number, p, version=33, tail=""):
    late = "0," * (version == 35)
    return f"{number},'1',{p},0,150,-150,1.0,0,{late}100,0,1,0,0,1,1,100,300,0,{late}1,1{tail}"


def line(one, two, version=33, rates="0,0,0", status=1, z="0.006,0.06"):
    rates = f"'',{rates}{9 * ',0'}" if version == 35 else rates
    return f"{one},{two},'1',{z},0,{rates},0,0,0,0,{status},1,0,1,1"


def winding(ratio=1.0, angle=0, rates="0,0,0", control=0, table=0, version=33):
    rates, node = (rates + 9 * ",0", "0,") if version == 35 else (rates, "")
    return f"{ratio},0,{angle},{rates},{control},0,{node}1.1,0.9,1.1,0.9,33,{table},0,0,0"


def transformer(first, z="0,0.1,100", codes="1,1,1", second="1.0,0"):
    return [f"1,3,0,'1',{codes},0,0,2,'T',1,1,1", z, first, second]


def three_winding(windings, x=(0.1, 0.2, 0.16), status=1):
    return [f"1,2,3,'1',1,1,1,0,0,2,'T',{status},1,1", "".join(f"0,{one},100," for one in x) + "1.0,0.0", *windings]


def raw(folder, version=33, flags="0,0", substations="", **given):
    """A keyword replaces the lines of that section."""
    sections = {
        "bus": [bus(1, 3), bus(2, 2), bus(3)],
        "load": ["3,'1',1,1,1,150,40,0,0,0,0,1,1"],
        "generator": [unit(1, 120, version), unit(2, 31, version)],
        "acline": [line(*ends, version) for ends in ((1, 2), (2, 3), (1, 3))],
    } | given
    names = ["system", *SECTIONS] if version == 35 else [name for name in SECTIONS if name != "sysswd"]
    body = "".join("\n".join([*sections.get(name, ()), "0 / end\n"]) for name in names[: -1 if version == 32 else None])
    (path := folder / "grid.raw").write_text(f"0,100.0,{version},{flags},50.0\ntriangle\n\n{body}{substations}Q\n")
    return path


def rawx(folder, net, **tables):
    """The network as pypowsybl writes it, with further tables, each given as a list of dicts."""
    path = folder / "grid.rawx"
    net.save(path, "PSS/E", {"psse.export.update": "false", "psse.export.raw-format": "false"})
    whole = json.loads(path.read_text())
    for name, rows in tables.items():
        whole["network"][name] = {"fields": list(rows[0]), "data": [list(row.values()) for row in rows]}
    path.write_text(json.dumps(whole))
    return path
