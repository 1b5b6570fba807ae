"""Find a pandapower net, and refuse what is not modelled before it is converted."""

import inspect
import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandapower.networks

from powerforms.basics.files import read_text
from powerforms.errors import InputError
from powerforms.formats.pandapower.columns import BUS_COLUMNS, in_use, marked, numbers, refuse
from powerforms.network.assemble import check_size

_NOT_MODELLED = [
    "svc",
    "ssc",
    "tcsc",
    "vsc",
    "vsc_stacked",
    "vsc_bipolar",
    "b2b_vsc",
    "bi_vsc",
    "line_dc",
    "load_dc",
    "source_dc",
]
_ELEMENTS = [
    "ext_grid",
    "gen",
    "sgen",
    "load",
    "storage",
    "motor",
    "asymmetric_load",
    "asymmetric_sgen",
    "shunt",
    "ward",
    "xward",
    "line",
    "trafo",
    "trafo3w",
    "impedance",
    "dcline",
    "switch",
]


def find_net(source: Any) -> tuple[Any, str]:
    """Return a net and its name, from a net, the path of a JSON file, or the name of a network in pandapower."""
    if isinstance(source, Path):
        return _from_json(source), source.stem
    if not isinstance(source, str):
        return source, str(source.get("name") or "net")
    make: Any = getattr(pandapower.networks, source, None)
    if inspect.isfunction(make) and make.__module__.startswith("pandapower.networks."):
        try:
            inspect.signature(make).bind()
        except TypeError:
            raise InputError(f"pandapower's {source} needs arguments: call it, and pass the net") from None
        if isinstance(net := make(), pandapower.pandapowerNet):
            return net, source
    raise InputError(f"{source}: no such file, and pandapower has no network of that name")


def _from_json(path: Path) -> Any:
    text = read_text(path)
    try:
        content = json.loads(text)
        if not isinstance(content, dict) or not (content.get("_class") == "pandapowerNet" or "std_types" in content):
            raise ValueError("it holds no pandapowerNet")
        # The loader's checks on which objects a file may construct stay on.
        return pandapower.from_json(io.StringIO(text))
    except Exception as error:  # pandapower reports bad files through many types
        raise InputError(f"{path}: not a readable pandapower file: {error}") from error


def check_net(net: Any, name: str, options: dict[str, Any]) -> None:
    """Raise an error if the net is inconsistent, or has elements or options that are not modelled."""
    check_size(len(net.bus), name)
    if not 0 < net.sn_mva < np.inf:
        raise InputError(f"{name}: sn_mva must be a positive number, not {net.sn_mva}")
    for table in _NOT_MODELLED:
        if table in net:
            refuse(table, net[table].index, in_use(net, table), "this kind of element is not modelled")
    dependent = np.zeros(len(net.load), bool)
    for column in net.load.columns if options["voltage_depend_loads"] else ():
        if str(column).startswith(("const_z", "const_i")):
            dependent |= numbers(net, "load", column, 0) != 0
    has_power = (numbers(net, "load", "p_mw") != 0) | (numbers(net, "load", "q_mvar") != 0)
    drawing = marked(net.load, "controllable") | (has_power & (numbers(net, "load", "scaling") != 0))
    refuse(
        "load",
        net.load.index,
        dependent & drawing & in_use(net, "load"),
        "voltage-dependent loads (const_z, const_i) are not modelled; "
        "pandapower.set_user_pf_options(net, voltage_depend_loads=False) makes them constant",
    )
    if options["after_outage"]["distributed_slack"]:
        sharing = (numbers(net, "xward", "slack_weight", 0) != 0) & in_use(net, "xward")
        refuse("xward", net.xward.index, sharing, "its slack_weight under the option distributed_slack is not modelled")
        for table in ("ext_grid", "gen"):
            weight = numbers(net, table, "slack_weight", 0)
            odd = ((weight < 0) | np.isinf(weight)) & in_use(net, table)
            refuse(table, net[table].index, odd, "distributed_slack needs a slack_weight of zero or more")
    for table in ("bus", *_ELEMENTS):
        refuse(table, net[table].index, net[table].index.duplicated(), "the index is repeated")
        for column in BUS_COLUMNS:
            if len(net[table]) and column in net[table]:
                unknown = net.bus.index.get_indexer(net[table][column].to_numpy()) < 0
                refuse(table, net[table].index, unknown, f"its {column} does not exist")
    refuse("bus", net.bus.index, ~(net.bus.vn_kv > 0) & net.bus.in_service, "vn_kv must be positive")
    if not (net.ext_grid.in_service.any() or (marked(net.gen, "slack") & net.gen.in_service).any()):
        raise InputError(f"{name}: there is no slack: add an ext_grid, or a gen with slack=True")
