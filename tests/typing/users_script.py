"""Right and wrong calls of the public interface. mypy checks this file with the package, and it is never run.

Each wrong call ignores the error that it must give. If mypy accepts the call, it reports the comment as unused.
"""

import functools
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

import powerforms as pf


class OwnOTS(pf.OTS):
    """A subclass that adds nothing."""


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Shedding(pf.OTS):
    """A subclass with an option of its own, and another default."""

    shed_cost: float = 1000.0
    max_open: int = 2

    def define(self, model: pf.Model) -> None:
        """Hand the options on to the model."""
        z = model.branch_status(self.switchable, self.closable)
        model.free_taps(self.taps, self.shunts, self.tap_cost)
        model.secure(self.security, self.outages, self.emergency_factor)
        for state in model.periods(self.periods, self.hours, ramp=self.ramp, final_soc=self.final_soc):
            self.formulation.add_power_flow(state, z)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Loadability(pf.Problem):
    """A problem that has its own meaning for the name of a built-in option."""

    hours: str = "peak"


def right_calls(net: Any, grid: pf.Network, ids: list[int], options: dict[str, Any], kind: type[pf.Problem]) -> None:
    """Make calls that mypy must accept."""
    pf.OPF("case.m", pf.SOC)
    pf.OPF(Path("case.m"), pf.SOC(), costs=Path("prices.csv"), outages="generators")
    pf.OPF({"bus": np.ones((3, 13))}, costs={1: 20.0, "gen:2": (30, 0.1)}, outages=[1, ("line:2", 3)])
    pf.OPF(net, periods=pd.DataFrame({"load": [1.0]}), hours=[1, 0.5], final_soc="initial", ramp=np.float32(0.2))
    pf.OPF(grid, periods=np.linspace(0.5, 1, 4), taps="all", shunts={"shunt:1"}, tap_cost=1)
    pf.OPF(grid, periods=[0.8, 1], outages=pf.Contingency("tower", [1, 2]), security="strict", slack="shared")
    pf.OPF(grid, periods={"load": [0.8, 1]}, outages={"tower": [1, 2]}, corrective_actions=np.int64(1))
    pf.OTS(grid, max_open=np.int64(3), switchable=ids, closable=np.array(ids), splittable=range(3))
    pf.OTS(grid, switchable="switches", closable=(label for label in ids), splittable=[np.int32(1), "bus"])
    pf.OTS(grid, switchable={1: "a"}.keys(), max_actions=None, **options)
    pf.CAP(grid, vm_min=1, device_size=np.float64(0.3))
    pf.TNEP(grid, candidates={1: 10, 2: 20})
    Shedding(grid, shed_cost=10, max_actions=np.int64(1), taps=ids)

    pf.certify(pf.OTS, grid, max_open=3, security="meshed", gap=0.01).save("plan.json")
    pf.certify(pf.CAP, "case.m", vm_min=0.95, **options)
    pf.certify(pf.OTS(grid), time_limit=5)
    pf.certify(Shedding, grid, shed_cost=10, max_open=1).save("plan.json")
    pf.certify(Shedding(grid), shed_cost=10)
    pf.certify(Loadability, grid, hours="night")
    pf.certify(OwnOTS, grid, max_open=1)
    pf.certify(kind, grid, anything=1)
    pf.runopp(net, taps="all", init="pf", trafo_model="pi", OPF_FLOW_LIM=0, OUT_ALL=0)
    pf.rundcopp(net, security="strict", check_connectivity=True)
    pf.runots(net, max_open=2, calculate_voltage_angles=True)
    pf.compare([grid, "case.m"], [pf.OPF, functools.partial(pf.OTS, max_open=2), Shedding])
    pf.sweep_load(grid, [0.9, 1], max_open=1)
    pf.sweep_actions(grid, 2, security="meshed", formulation=pf.ACRectangular())
    pf.contingencies(net, outages=ids, voltage_depend_loads=False)
    pf.remedies(grid, switchable=ids, taps="all")


def wrong_calls(net: Any, grid: pf.Network) -> None:
    """Make calls that mypy must reject."""
    pf.OPF(3)  # type: ignore[arg-type]
    pf.OPF(grid, "soc")  # type: ignore[arg-type]
    pf.OPF(grid, max_open=3)  # type: ignore[call-arg]
    pf.OPF(grid, security="stirct")  # type: ignore[arg-type]
    pf.OPF(grid, taps=3)  # type: ignore[arg-type]
    pf.OPF(grid, shunts="al")  # type: ignore[arg-type]
    pf.OPF(grid, periods=24)  # type: ignore[arg-type]
    pf.OPF(grid, hours="1")  # type: ignore[arg-type]
    pf.OPF(grid, outages=3)  # type: ignore[arg-type]
    pf.OPF(grid, costs=[1, 2])  # type: ignore[arg-type]
    pf.OPF(grid, final_soc="full")  # type: ignore[arg-type]
    pf.OPF(grid, limits=["rating"])  # type: ignore[list-item]
    pf.OTS(grid, max_open="3")  # type: ignore[arg-type]
    pf.OTS(grid, max_splits=1.5)  # type: ignore[arg-type]
    pf.OTS(grid, switchable="all")  # type: ignore[arg-type]
    pf.OTS(grid, max_opne=3)  # type: ignore[call-arg]
    pf.TNEP(grid, candidates=[1, 2])  # type: ignore[arg-type]
    Shedding(grid, taps=3)  # type: ignore[arg-type]

    pf.certify(pf.OTS, grid, max_open="3")  # type: ignore
    pf.certify(pf.OTS, grid, max_opne=3)  # type: ignore
    pf.certify(pf.OPF(grid), security="stirct")  # type: ignore
    pf.certify(pf.CAP, grid, time_limit="60")  # type: ignore
    pf.certify(pf.TNEP, grid, candidate={1: 2})  # type: ignore
    pf.runopp(net, max_open=3)  # type: ignore[call-arg]
    pf.runopp(net, trafo_model="x")  # type: ignore[arg-type]
    pf.rundcopp(net, taps=3)  # type: ignore[arg-type]
    pf.runots(net, securty="strict")  # type: ignore[call-arg]
    pf.compare(grid, [functools.partial(pf.OTS, max_open="3")])  # type: ignore[arg-type]
    pf.sweep_load(grid, [1], radial="yes")  # type: ignore[arg-type]
    pf.sweep_actions(grid, max_action=2)  # type: ignore[call-arg]
    pf.contingencies(grid, emergency_facter=1.2)  # type: ignore[call-arg]
    pf.remedies(grid, taps=3)  # type: ignore[arg-type]
