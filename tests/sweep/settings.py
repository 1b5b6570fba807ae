"""The options of the sweep. A new option of `OPF` or `OTS` gets a line here, or `test_sweep.py` fails."""

import functools
import itertools

import attrs

import powerforms as pf

SWITCHABLE = ("AB2", "BC", "AC", "CD", "BD")  # in every OTS, so that all topologies can be enumerated

# What a setting needs in order to have an effect. Of several alternatives, the first that is not refused is taken.
_SECURITY = ({"security": "strict", "outages": "all"}, {"security": "strict", "outages": "generators"})
_BEST_EFFORT = tuple(options | {"security": "best-effort"} for options in _SECURITY)
_REMEDIES = tuple(options | {"corrective_ramp": 0.2} for options in _SECURITY)
_OUTAGES = ({}, {"outages": "generators"})
_PERIODS = ({"periods": (0.6, 1.0)},)


class IntoTheHub(pf.Limit):
    """Two quantities: the flow on one of two like circuits, and the reactive power that the hub sends to C."""

    unit = "MVA"

    def __init__(self, grid):
        super().__init__(lower=[-100, 0], upper=[30, 20], lower_after_outage=-30, upper_after_outage=[50, 40])
        self.circuit, self.to_c = grid.branches["AB1"], grid.branches["BC"]

    def quantity(self, flows):
        branches, circuit = flows.network.branches, flows.at_branches([self.circuit])
        starts_at_hub = branches.from_bus == branches.to_bus[circuit.argmax()]  # also if a split parts the two
        return [circuit @ flows.p_from, (starts_at_hub * flows.at_branches([self.to_c])) @ flows.q_from]


@attrs.frozen
class Flexibility(pf.Lever):
    """A load at C that can be reduced, and a link from A to D. Both act in the plan and after an outage."""

    buses: tuple  # the ids of A, C and D

    @classmethod
    def on(cls, grid):
        branches = grid.network.branches
        a_to_c, c_to_d = (branches.id.tolist().index(grid.branches[name]) for name in ("AC", "CD"))
        positions = [branches.from_bus[a_to_c], branches.to_bus[a_to_c], branches.to_bus[c_to_d]]
        return (cls(tuple(grid.network.buses.id[positions].tolist())),)

    def settings(self, network):
        a, c, d = self.buses
        injections = [{c: 1 + 0.25j}, {a: -1, d: 1}]
        ranges = {"lower": [0, -8], "upper": 8, "corrective": 4}
        return pf.LeverSettings(ids=["load", "link"], injections=injections, **ranges, price_up=[0.5, 0], price_down=0)


@attrs.frozen
class Setting:
    """One value of one option. A value that is a function gets the grid."""

    option: str
    value: object
    freedom: int = 0  # 1 if every plan without it stays a plan at no more cost, and -1 if it is the other way round
    needs: tuple = ({},)
    moves_baseline: bool = False  # it changes the optimum of the grid as given, and so the limits of "no-worse"

    @property
    def name(self):
        has_siblings = sum(other.option == self.option for other in SETTINGS) > 1
        return f"{self.option}={self.value}" if has_siblings else self.option

    def on(self, grid):
        return {self.option: self.value(grid) if callable(self.value) else self.value}


SETTINGS = [
    Setting("objective", "losses"),
    Setting("objective", "redispatch"),
    Setting("costs", lambda grid: {grid.units["A"]: 12, grid.units["C"]: 55, grid.units["D"]: 35}),
    Setting("security", "meshed", -1, _OUTAGES),
    Setting("security", "no-worse", -1, _OUTAGES),
    Setting("security", "strict", -1, _OUTAGES),
    Setting("security", "best-effort", -1, _OUTAGES),
    Setting("outages", "generators", needs=({"security": "strict"},)),
    Setting("emergency_factor", 1.2, 1, _SECURITY),
    Setting("enforce_q_limits", True, needs=_SECURITY),
    Setting("slack", "shared", needs=_SECURITY),
    Setting("violation_cost", 15.0, needs=_BEST_EFFORT),
    Setting("corrective_actions", 1, 1, _SECURITY),
    Setting("corrective_ramp", 0.2, 1, _SECURITY),
    Setting("short_term_factor", 1.05, -1, _REMEDIES),
    Setting("limits", lambda grid: (IntoTheHub(grid),), -1, moves_baseline=True),
    Setting("levers", Flexibility.on, 1),
    Setting("taps", "all", 1),
    Setting("shunts", "all", 1),
    Setting("tap_cost", 0.2, -1, ({"taps": "all"},)),
    Setting("periods", (0.6, 1.0)),
    Setting("hours", 0.5, needs=_PERIODS),
    Setting("ramp", 0.25, -1, _PERIODS, moves_baseline=True),
    Setting("commitment", True, 1, moves_baseline=True),
    Setting("final_soc", 0.25, -1, _PERIODS, moves_baseline=True),
    Setting("switchable", lambda grid: tuple(grid.branches[name] for name in ("AB2", "AC", "CD", "BD")), -1),
    Setting("max_open", 1, -1),
    Setting("open_cost", 20.0, -1),
    Setting("parallel_together", True, -1),
    Setting("spanning_tree", True, -1),
    Setting("closable", "all", 1),
    Setting("max_actions", 1, -1),
    Setting("radial", True),
    Setting("splittable", lambda grid: (grid.hub,), 1),
    Setting("max_splits", 1, -1, ({"splittable": lambda grid: (grid.hub,)},)),
    Setting("max_changes", 2, 1, _PERIODS),
]
BY_NAME = {setting.name: setting for setting in SETTINGS}
OF_SWITCHING = attrs.fields_dict(pf.OTS).keys() - attrs.fields_dict(pf.OPF).keys()


def pairs():
    """The names of every two settings of different options."""
    return [(a.name, b.name) for a, b in itertools.combinations(SETTINGS, 2) if a.option != b.option]


def alternatives(grid, settings):
    """The options that have these settings and what they need, in the order in which to try them."""
    stated = {option: value for setting in settings for option, value in setting.on(grid).items()}
    for needs in itertools.product(*(setting.needs for setting in settings)):
        needed = {option: value for each in needs for option, value in each.items()}
        if any(each.get("security") == "best-effort" for each in needs):
            needed["security"] = "best-effort"
        yield {option: value(grid) if callable(value) else value for option, value in needed.items()} | stated


def problem_with(grid, options, like=()):
    """An OTS if any of the options, or of those that it is to be `like`, is about switching. Otherwise an OPF."""
    if not OF_SWITCHING & {*options, *like}:
        return pf.OPF(grid.network, **options)
    network = _with_spare_branches(grid, options.get("closable"), options.get("radial", False))
    return pf.OTS(network, **{"switchable": [grid.branches[name] for name in SWITCHABLE]} | options)


@functools.cache
def _with_spare_branches(grid, closable, radial):
    """Each OTS with these options would read the source again, which takes longer than most solves."""
    return pf.OTS(grid.network, closable=closable, radial=radial).network


def accepted(grid, settings):
    """The first options with these settings that make a problem, and None. Or the last options and their refusal."""
    for options in alternatives(grid, settings):
        try:
            problem_with(grid, options)
        except pf.InputError as error:
            refusal = str(error)
        else:
            return options, None
    return options, refusal
