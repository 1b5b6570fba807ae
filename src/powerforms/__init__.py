"""Optimal power flow and transmission switching on AC grids, with verified plans and proven bounds.

The names below are the public interface. Each is imported on first use, so that the command starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from powerforms.errors import InputError as InputError
    from powerforms.formats.load import load as load
    from powerforms.formats.matpower.writer import export_matpower as export_matpower
    from powerforms.formats.pandapower.profiles import read_profiles as read_profiles
    from powerforms.formulations.ac_polar import ACPolar as ACPolar
    from powerforms.formulations.ac_rectangular import ACRectangular as ACRectangular
    from powerforms.formulations.base import Formulation as Formulation
    from powerforms.formulations.dc import DC as DC
    from powerforms.formulations.lifted import Lifted as Lifted
    from powerforms.formulations.lpac import LPAC as LPAC
    from powerforms.formulations.qc import QC as QC
    from powerforms.formulations.qc_cycles import QCCycles as QCCycles
    from powerforms.formulations.qc_extreme_point import QCExtremePoint as QCExtremePoint
    from powerforms.formulations.qc_mccormick import QCRecursiveMcCormick as QCRecursiveMcCormick
    from powerforms.formulations.sdp import SDP as SDP
    from powerforms.formulations.soc import SOC as SOC
    from powerforms.formulations.soc_branch_flow import SOCBranchFlow as SOCBranchFlow
    from powerforms.levers.base import Lever as Lever
    from powerforms.levers.settings import LeverSettings as LeverSettings
    from powerforms.limits.base import Limit as Limit
    from powerforms.limits.flows import Flows as Flows
    from powerforms.model.bounds import Bounds as Bounds
    from powerforms.model.model import Model as Model
    from powerforms.network.contingency import Contingency as Contingency
    from powerforms.network.data import Network as Network
    from powerforms.presentation.day import plot_day as plot_day
    from powerforms.presentation.plots import plot_actions as plot_actions
    from powerforms.presentation.plots import plot_contingencies as plot_contingencies
    from powerforms.presentation.plots import plot_gaps as plot_gaps
    from powerforms.presentation.plots import plot_history as plot_history
    from powerforms.presentation.plots import plot_load_sweep as plot_load_sweep
    from powerforms.presentation.tables import write_table as write_table
    from powerforms.problems.base import Problem as Problem
    from powerforms.problems.cap import CAP as CAP
    from powerforms.problems.opf import OPF as OPF
    from powerforms.problems.ots import OTS as OTS
    from powerforms.problems.tnep import TNEP as TNEP
    from powerforms.results.solution import Solution as Solution
    from powerforms.studies.actions import sweep_actions as sweep_actions
    from powerforms.studies.certify import certify as certify
    from powerforms.studies.check import check_formulation as check_formulation
    from powerforms.studies.check_lever import check_lever as check_lever
    from powerforms.studies.check_limit import check_limit as check_limit
    from powerforms.studies.compare import compare as compare
    from powerforms.studies.compare import sweep_load as sweep_load
    from powerforms.studies.contingencies import contingencies as contingencies
    from powerforms.studies.contingencies import violations as violations
    from powerforms.studies.delivery import apply_plan as apply_plan
    from powerforms.studies.delivery import export as export
    from powerforms.studies.diagnose import diagnose as diagnose
    from powerforms.studies.drop_in import rundcopp as rundcopp
    from powerforms.studies.drop_in import runopp as runopp
    from powerforms.studies.drop_in import runots as runots
    from powerforms.studies.pictures import plot_grid as plot_grid
    from powerforms.studies.remedies import remedies as remedies
    from powerforms.studies.report import report as report
    from powerforms.studies.steps import switching_steps as switching_steps
    from powerforms.studies.tighten import tighten as tighten

__version__ = "0.1.0"

_MODULES = {
    "errors": "InputError",
    "formats.load": "load",
    "formats.matpower.writer": "export_matpower",
    "formats.pandapower.profiles": "read_profiles",
    "formulations.ac_polar": "ACPolar",
    "formulations.ac_rectangular": "ACRectangular",
    "formulations.base": "Formulation",
    "formulations.dc": "DC",
    "formulations.lifted": "Lifted",
    "formulations.lpac": "LPAC",
    "levers.base": "Lever",
    "levers.settings": "LeverSettings",
    "limits.base": "Limit",
    "limits.flows": "Flows",
    "model.model": "Model",
    "formulations.qc": "QC",
    "formulations.qc_cycles": "QCCycles",
    "formulations.qc_extreme_point": "QCExtremePoint",
    "formulations.qc_mccormick": "QCRecursiveMcCormick",
    "formulations.sdp": "SDP",
    "formulations.soc": "SOC",
    "formulations.soc_branch_flow": "SOCBranchFlow",
    "model.bounds": "Bounds",
    "network.contingency": "Contingency",
    "network.data": "Network",
    "problems.base": "Problem",
    "problems.cap": "CAP",
    "problems.opf": "OPF",
    "problems.ots": "OTS",
    "problems.tnep": "TNEP",
    "presentation.day": "plot_day",
    "presentation.plots": "plot_actions plot_contingencies plot_gaps plot_history plot_load_sweep",
    "presentation.tables": "write_table",
    "results.solution": "Solution",
    "studies.actions": "sweep_actions",
    "studies.certify": "certify",
    "studies.check": "check_formulation",
    "studies.check_lever": "check_lever",
    "studies.check_limit": "check_limit",
    "studies.compare": "compare sweep_load",
    "studies.contingencies": "contingencies violations",
    "studies.diagnose": "diagnose",
    "studies.delivery": "apply_plan export",
    "studies.drop_in": "rundcopp runopp runots",
    "studies.pictures": "plot_grid",
    "studies.report": "report",
    "studies.steps": "switching_steps",
    "studies.remedies": "remedies",
    "studies.tighten": "tighten",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = sorted(_HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # so that a type checker still reports a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'powerforms' has no attribute {name!r}")
        return getattr(importlib.import_module(f"powerforms.{_HOMES[name]}"), name)
