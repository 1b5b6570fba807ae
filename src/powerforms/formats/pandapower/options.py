"""pandapower's options and keywords: which change the grid's model, which only tune a solver, and which are refused."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from powerforms.errors import InputError
from powerforms.formats.pandapower.keywords import LoopKeywords, TuningKeywords

# With runpp's defaults.
MODEL = {
    "trafo_model": "t",
    "calculate_voltage_angles": True,
    "switch_rx_ratio": 2,
    "trafo3w_losses": "hv",
    "trafo_loading": "current",
    "consider_line_temperature": False,
    "voltage_depend_loads": True,
    "enforce_q_lims": False,
    "enforce_p_lims": False,
    "distributed_slack": False,
}
_CHOICES = {
    "trafo_model": ("t", "pi"),
    "trafo3w_losses": ("hv", "mv", "lv", "star"),
    "trafo_loading": ("current", "power"),
}
_ONLY = {"tdpf": False, "neglect_open_switch_branches": False, "ac": True, "PF_DC": False}  # other values are refused
_RESPONSE = ("enforce_q_lims", "distributed_slack")  # these may differ after an outage
_PASSED_OVER = TuningKeywords.__optional_keys__ | LoopKeywords.__optional_keys__


def split_keywords(
    keywords: Mapping[str, Any], ours: Iterable[str], function: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split keywords into those among `ours` and those that shape the model. Refuse an unknown one."""
    known = {*ours, *MODEL, *_ONLY, *_PASSED_OVER}
    for key in sorted(
        key for key in keywords.keys() - known if not key.startswith("OUT_")
    ):  # those pick what it prints
        close = difflib.get_close_matches(key, known, 1)
        raise UnknownKeyword(f"{function} has no keyword {key!r}" + (f": did you mean {close[0]!r}?" if close else ""))
    model = {key: value for key, value in keywords.items() if key in MODEL or key in _ONLY}
    return {key: value for key, value in keywords.items() if key in ours}, model


def without_effect(keywords: Mapping[str, Any]) -> list[str]:
    """Return the keywords that only tune pandapower's own solver or what it prints.

    Those that pandapower's loops hand on to the function that they run are not among them.
    """
    idle = [key for key in keywords if key in TuningKeywords.__optional_keys__ or key.startswith("OUT_")]
    if keywords.get("check_connectivity"):  # connectivity is always checked
        idle.remove("check_connectivity")
    return idle


class UnknownKeyword(InputError, TypeError):
    """A keyword that neither this library nor pandapower knows."""

    pass


def model_options(net: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the checked options that shape the model. As in `runpp`, a keyword overrides `user_pf_options`."""
    stated = {**net.get("user_pf_options", {}), **keywords}
    for key, only in _ONLY.items():
        if bool(stated.get(key, only)) != only:
            raise InputError(f"the power flow option {key}={stated[key]!r} is not modelled")
    options = {key: stated.get(key, default) for key, default in MODEL.items()}
    after = {**stated, **stated.get("pf_options_nminus1", {}), **keywords}  # as run_contingency reads them
    options["after_outage"] = {key: after.get(key, default) for key, default in (MODEL | _ONLY).items()}
    options["not_followed"] = [
        key
        for key, default in (MODEL | _ONLY).items()
        if key not in _RESPONSE and after.get(key, default) != stated.get(key, default)
    ]
    intact = {**stated, **stated.get("pf_options", {}), **keywords}  # run_contingency's own for the intact grid
    options["not_followed_intact"] = [
        key for key, default in (MODEL | _ONLY).items() if intact.get(key, default) != stated.get(key, default)
    ]
    options["dc"] = keywords.get("dc", False)  # for rundcopp
    for key, choices in _CHOICES.items():
        if options[key] not in choices:
            raise InputError(f"the power flow option {key} must be one of {', '.join(choices)}, not {options[key]!r}")
    if options["calculate_voltage_angles"] == "auto":  # runpp's rule
        high = net.bus.index[net.bus.vn_kv > 70]
        options["calculate_voltage_angles"] = bool((high.isin(net.line.from_bus) & high.isin(net.line.to_bus)).any())
    return options
