"""Notes and caveats on what a pypowsybl network states and the model does not use, or only approximates."""

import numpy as np
import pandas as pd

from powerforms.errors import some
from powerforms.formats.powsybl.tables import Tables
from powerforms.formats.powsybl.units import GENERATING, automata
from powerforms.network.caveats import EARLIER_LEVERS, Caveat

LEVER_LOAD = "powerforms_levers_of_plan_"  # and a number, since a plan may build on the network that another has left
REMOTE_CONTROL = "Assumed for these units, which regulate another bus: after an outage they hold their own"
_PLAUSIBLE_TARGET = 0.8, 1.2  # per unit; above 20 kV, the library's load flow drops any other voltage target
_CHECKED_ABOVE_KV = 20.0
_LEAST_REACTIVE_RANGE = 1.0  # Mvar; the library's load flow lets no unit with a narrower range hold a voltage


def equipment_notes(tables: Tables, units: pd.DataFrame, remote: pd.Index, cut_off: pd.Index) -> list[str]:
    """Return the notes that concern every study.

    `units` are those in service, `remote` those of them that regulate another bus, and `cut_off` the buses left out.
    """
    compensators, areas = tables["static_var_compensators"], tables["areas"]
    loads = tables["loads"].query("connected and (p0 != 0 or q0 != 0)").index
    lists = {
        "Left out these buses, which are cut off from the main part of the grid": cut_off,
        "Assumed for these compensators, which are on standby: the voltage stays within their thresholds": (
            automata(tables).query("standby").index
        ),
        "As in pypowsybl's load flow, these compensators hold their voltage without their slope": (
            units.index.intersection(compensators.index[compensators.slope.fillna(0) != 0])
        ),
        "The current limits of these busbar couplers are not checked": tables["rated_switches"].index,
        "These HVDC lines stay at their setpoints": tables["hvdc_lines"].index,
        "The setpoints of these HVDC lines are beyond their maximum or their operator's range": _overloaded_hvdc(
            tables
        ),
        "Assumed for these compensators: the reactive range that they have at their lowest voltage": units.index[
            units.kind == "static_var_compensators"
        ],
        REMOTE_CONTROL: remote,
        "As in pypowsybl's load flow, these units do not regulate the reactive flow at another element": units.index[
            units.regulates_flow
        ],
        "The generation at these boundary lines holds its voltage without reactive limits, as pypowsybl shows none": (
            units.index[units.kind == "boundary_lines_generation"]
        ),
        "These transformers have a rated power but no loading limit, so their flow is not limited": (
            _rated_without_limit(tables)
        ),
        "A plan does not keep to the interchange targets of these areas": areas.index[areas.interchange_target.notna()],
        EARLIER_LEVERS: loads[loads.astype(str).str.startswith(LEVER_LOAD)],
    }
    notes = _naming(lists)
    changers = (tables[kind].regulating.any() for kind in ("ratio_tap_changers", "phase_tap_changers"))
    if any(changers) or tables["shunt_compensators"].voltage_regulation_on.any():
        notes.append("Regulators are not run: taps and shunt sections stay, unless a plan moves them.")
    return notes


def outage_caveats(tables: Tables, units: pd.DataFrame, remote: pd.Index, kv: pd.Series) -> list[Caveat]:
    """Return the caveats on how the grid responds to an outage. `kv` is the nominal voltage of each node."""
    control = tables["activePowerControl"].reindex(units.index)
    sharing = units.kind.isin(GENERATING) & control.participate.ne(False) & (units.max_p > units.min_p)
    narrower = (control.min_target_p.astype(float) > units.min_p) | (control.max_target_p.astype(float) < units.max_p)
    regulated_kv = units.regulated.map(kv).astype(float)
    target = units.target_v.astype(float) / regulated_kv
    implausible = (regulated_kv > _CHECKED_ABOVE_KV) & target.notna() & ~target.between(*_PLAUSIBLE_TARGET)
    reactive_range = units.max_q - units.min_q
    holding = units[units.regulating & (reactive_range > 0)]
    buses = holding.regulated.map(tables["bus_breaker_view_buses"].bus_id)
    at_odds = holding.target_v.astype(float).groupby(buses).transform("nunique") > 1
    lists = {
        REMOTE_CONTROL: remote,
        "These units have different targets for the voltage of one bus. Without a plan, the first unit's holds": (
            holding.index[at_odds]
        ),
        "Unlike in pypowsybl's load flow, these units hold a voltage although their range is below 1 Mvar": (
            holding.index[reactive_range[holding.index] < _LEAST_REACTIVE_RANGE]
        ),
        "A shared slack goes by maximum power over droop, and not by the participation factors of these units": (
            units.index[sharing & (control.participation_factor.astype(float) > 0)]
        ),
        "A shared slack moves these units up to their power limits, beyond their min_target_p or max_target_p": (
            units.index[sharing & narrower]
        ),
        "A shared slack may move these units through 0 MW, where pypowsybl's load flow stops them": units.index[
            sharing & (units.min_p < 0) & (units.max_p > 0)
        ],
        "These units share reactive power by their ranges, and not by their coordinatedReactiveControl": (
            units.index[units.regulating].intersection(tables["coordinatedReactiveControl"].index)
        ),
        "These units hold a voltage target outside 0.8 to 1.2 pu, which pypowsybl's load flow would drop": units.index[
            units.regulating & implausible
        ],
        "Secondary voltage control is not run after an outage in these zones": tables["control_zones"].index,
        "These overload management systems do not trip anything after an outage": tables["overload_management"].index,
    }
    return [Caveat("outages", text) for text in _naming(lists)]


def _naming(lists: dict[str, pd.Index]) -> list[str]:
    return [f"{text}: {some(ids, 5)}." for text, ids in lists.items() if len(ids)]


def _overloaded_hvdc(tables: Tables) -> pd.Index:
    lines = tables["hvdc_lines"]
    ranges = tables["hvdcOperatorActivePowerRange"].reindex(lines.index).astype(float)
    from_first = np.array(["1_RECTIFIER" in mode for mode in lines.converters_mode], bool)
    allowed = np.fmin(lines.max_p, ranges.opr_from_cs1_to_cs2.where(from_first, ranges.opr_from_cs2_to_cs1))
    return lines.index[lines.target_p > allowed]


def _rated_without_limit(tables: Tables) -> pd.Index:
    two, three = tables["2_windings_transformers"], tables["3_windings_transformers"]
    rated = two.index[two.rated_s > 0].append(three.index[(three.filter(like="rated_s") > 0).any(axis=1)])
    return rated[~rated.isin(tables["limits"].element_id)]
