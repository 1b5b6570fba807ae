"""The command line's grammar. It imports nothing heavy, so that `--help` answers at once."""

import argparse
from typing import Any, NoReturn

from powerforms import __version__
from powerforms.errors import InputError
from powerforms.runtime.clock import DefaultSeconds

FORMULATIONS = {
    "ac": "ACPolar",
    "ac-rect": "ACRectangular",
    "dc": "DC",
    "lpac": "LPAC",
    "soc": "SOC",
    "soc-bf": "SOCBranchFlow",
    "sdp": "SDP",
    "qc-rm": "QCRecursiveMcCormick",
    "qc-ep": "QCExtremePoint",
    "qc-cycles": "QCCycles",
}
_CASE = "a MATPOWER, pandapower, PSS/E, CGMES, UCTE or XIIDM file, or the name of a PGLib or pandapower case"
_FORMULATION = (
    f"{', '.join(FORMULATIONS)}, a class name or module:Class, with any settings as in 'qc-rm(current=false)'"
)


def flag(name: str) -> str:
    """Return the flag that sets the argument of this name."""
    return f"--{name.replace('_', '-')}"


class _Store(argparse.Action):
    """Store a flag's value, and keep in `given` all the values that were typed for it."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, values)
        vars(namespace).setdefault("given", {}).setdefault(self.dest, []).append(values)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self.register("action", None, _Store)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="powerforms",
        description="Optimise AC power grids, with verified plans and proven bounds.",
        epilog="Exit status: 0 with a result, 1 without one, 2 for bad input or usage.",
    )
    top.add_argument("--version", action="version", version=f"powerforms {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary)
        added.add_argument("-v", dest="log", action="store_true", help="say on standard error what is being done")
        return added

    ots = _solving(command("ots", "which lines to open, what that saves, and how far from the optimum it can be"))
    _switching(ots)
    _objective(ots)
    _objective(_solving(command("opf", "the cheapest dispatch with every line closed")))
    cap = _solving(command("cap", "the fewest capacitors and inductors that hold the voltages in a band"))
    cap.add_argument("--vm-min", type=float, metavar="PU", help="the band's lower end (default 0.99)")
    cap.add_argument("--vm-max", type=float, metavar="PU", help="its upper end (default 1.01)")
    cap.add_argument("--device-size", type=float, metavar="PU", help="the reactive power of one device (default 0.30)")
    _security(cap)

    tnep = _solving(command("tnep", "the cheapest set of new branches with which the grid has a solution"))
    tnep.add_argument(
        "--candidates", metavar="ID=COST,...", help="branches out of service (default: the file's ne_branch table)"
    )
    _security(tnep)

    compare = _tabulating(command("compare", "a table of cases by problems by formulations"))
    compare.add_argument("cases", nargs="+", metavar="CASE", help=_CASE)
    compare.add_argument(
        "-p", "--problems", default="opf", metavar="LIST", help="of opf, ots, cap, tnep and module:Class (default opf)"
    )
    compare.add_argument(
        "-f", "--formulations", default="soc,qc-ep", metavar="LIST", help=f"of {_FORMULATION} (default soc,qc-ep)"
    )

    sweep = _tabulating(command("sweep", "lines opened and saving against the level of load"))
    sweep.add_argument("case", metavar="CASE", help=_CASE)
    sweep.add_argument("--factors", default="0.8,0.9,1,1.1", metavar="LIST", help="of the load (default 0.8,0.9,1,1.1)")
    sweep.add_argument("-f", "--formulation", help="solve this one model instead of certifying")
    _switching(sweep)
    _security(sweep)

    actions = command("actions", "what the first few switching actions give, and the best single ones")
    actions.add_argument("case", metavar="CASE", help=_CASE)
    _running(actions, "for each number of actions")
    _switching(actions)
    _objective(actions)
    _table_files(actions)
    _report(actions, "the best plan")
    actions.add_argument("--json", action="store_true", help="print the table as one JSON object")
    actions.add_argument("--seed", type=int, default=0, metavar="N", help="of the plan search (default 0)")
    _flow_limit(actions)

    outages = command("contingencies", "what each outage does to the grid, or to a plan")
    outages.add_argument("case", metavar="CASE", help=_CASE)
    outages.add_argument(
        "--plan", metavar="FILE", help="a saved result, to set beside the grid as given (default: its own setpoints)"
    )
    outages.add_argument("--state", metavar="NAME", help="which state of a plan that has several")
    _outages(outages)
    outages.add_argument(
        "--tolerance", type=float, metavar="T", help="hide what passes a limit by less: a share of a rating, or pu"
    )
    _violations(outages)
    _report(outages, "the outages")
    _where(outages)
    _table_files(outages)
    outages.add_argument("--json", action="store_true", help="print all rows as one JSON object")
    _flow_limit(outages)

    remedies = command("remedies", "what the operator can do after each outage that breaks a limit")
    remedies.add_argument("case", metavar="CASE", help=_CASE)
    remedies.add_argument("--plan", metavar="FILE", help="a saved result (default: the grid at its own setpoints)")
    remedies.add_argument("--state", metavar="NAME", help="which state of a plan that has several")
    _remedies(remedies, "default: with neither flag, as the plan says, or else 1 action and a ramp of 0.1")
    remedies.add_argument("--switchable", metavar="IDS", help="open only these branches, or 'switches'")
    remedies.add_argument("--closable", metavar="IDS", help="branches out of service that may be closed, or 'all'")
    remedies.add_argument("--splittable", metavar="IDS", help="buses that may be split, or 'all'")
    remedies.add_argument("--taps", metavar="IDS", help="transformers whose tap or phase shift may move, or 'all'")
    _outages(remedies)
    remedies.add_argument("--tolerance", type=float, metavar="T", help="leave alone what passes a limit by less")
    remedies.add_argument("--time-limit", type=float, metavar="S", help="seconds of wall clock (default: no limit)")
    _work_limit(remedies)
    remedies.add_argument("--workers", type=int, metavar="N", help="processes to use (default: one a core)")
    _table_files(remedies)
    _report(remedies, "the outages and their remedies")
    remedies.add_argument("--json", action="store_true", help="print all rows as one JSON object")
    _flow_limit(remedies)

    check = command("check", "test a relaxation on sampled true AC points")
    check.add_argument("formulation", metavar="FORMULATION", help=_FORMULATION)
    check.add_argument(
        "--samples", type=int, default=40, metavar="N", help="points for each of OPF and OTS (default 40)"
    )
    check.add_argument("--seed", type=int, default=0, metavar="N", help="of the samples (default 0)")
    return top


def _work_limit(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--work-limit",
        type=float,
        metavar="W",
        help="like --time-limit, in counted work of about a second a unit; with --workers 1 the run is repeatable",
    )


def _running(command: argparse.ArgumentParser, scope: str) -> None:
    command.add_argument(
        "--time-limit",
        type=float,
        default=DefaultSeconds(60),
        metavar="S",
        help=f"seconds of wall clock {scope} (default 60, or none with --work-limit)",
    )
    _work_limit(command)
    command.add_argument(
        "--gap",
        type=float,
        metavar="FRACTION",
        help="stop at this gap (default 0.001 to certify, 0.0001 for one model)",
    )
    _where(command)


def _where(command: argparse.ArgumentParser) -> None:
    command.add_argument("--workers", type=int, metavar="N", help="processes to use (default: one a core)")
    command.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    command.add_argument("--plot", metavar="FILE", help="draw the result (.png, .svg or .pdf)")


def _solving(command: argparse.ArgumentParser) -> argparse.ArgumentParser:
    command.add_argument("case", metavar="CASE", help=_CASE)
    command.add_argument("-f", "--formulation", help=f"solve this one model instead of certifying: {_FORMULATION}")
    command.add_argument("--solver", help="with -f: ipopt, clarabel, highs, scip or gurobi (default: by the model)")
    command.add_argument(
        "--solver-option",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="for the solver, or for Ipopt without -f; may be repeated",
    )
    command.add_argument("--verbose", action="store_true", help="show the solver's log on standard error")
    command.add_argument("--tighten", action="store_true", help="with -f and a relaxation: tighten its bounds first")
    command.add_argument(
        "--cutoff", type=float, metavar="COST", help="for --tighten (default: the cost of a plan found first)"
    )
    _running(command, "in all")
    command.add_argument("--plot-history", metavar="FILE", help="draw the plan and the bound over time")
    command.add_argument("--json", action="store_true", help="print the result as one JSON object")
    command.add_argument("-o", "--output", metavar="FILE", help="save the result as JSON")
    command.add_argument(
        "--export",
        metavar="FILE",
        help="write the solved, switched case: as .m, or what pypowsybl writes if it read it",
    )
    _violations(command)
    command.add_argument("--steps", action="store_true", help="put the plan's actions in order, and check each step")
    _report(command, "the plan")
    command.add_argument("--plot-day", metavar="FILE", help="with --periods: draw load, dispatch and storage over them")
    command.add_argument(
        "--state",
        metavar="NAME",
        help="the period for --export and --plot (default: the first), and for --steps and the picture of --report "
        "(default: that with the most load)",
    )
    command.add_argument("--start", metavar="FILE", help="go on from the plan of a saved result")
    command.add_argument("--seed", type=int, default=0, metavar="N", help="of the plan search (default 0)")
    _flow_limit(command)
    return command


def _flow_limit(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--flow-limit",
        choices=("current", "power"),
        default="current",
        help="take a limit on current as such, or as one on apparent power (default current)",
    )


def _objective(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--objective", choices=("cost", "losses", "redispatch"), help="what to minimise (default cost)"
    )
    command.add_argument("--costs", metavar="FILE", help="a CSV file of generator id, price, and any quadratic term")
    command.add_argument("--taps", metavar="IDS", help="transformers whose tap or phase shift may move, or 'all'")
    command.add_argument("--shunts", metavar="IDS", help="shunts that may be switched in steps, or 'all'")
    command.add_argument("--tap-cost", type=float, metavar="COST", help="of each step that a tap or a shunt moves")
    _periods(command)
    _security(command)


def _periods(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--periods",
        metavar="WHICH",
        help="load factors such as 0.7,1,0.9; a CSV or .xlsx file with a row for each period; or a pandapower "
        ".json file with profiles",
    )
    command.add_argument("--hours", type=float, metavar="H", help="of a period (default: by the time stamps, else 1)")
    command.add_argument("--ramp", type=float, metavar="SHARE", help="of its range that a unit may move in an hour")
    command.add_argument(
        "--final-soc",
        metavar="SHARE",
        help="of its capacity that storage holds at the end, or 'initial' (default: any)",
    )
    command.add_argument("--commitment", action="store_true", default=None, help="units may be off, and pay to start")


def _security(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--security",
        choices=("none", "meshed", "no-worse", "strict", "best-effort"),
        help="after any one outage: nothing splits; nor is it worse than today; all is within limits; "
        "or as much as can be (default none)",
    )
    command.add_argument(
        "--violation-cost",
        type=float,
        metavar="COST",
        help="what best-effort pays for each MVA beyond a limit (default: 100 times the highest marginal cost)",
    )
    _outages(command)
    _remedies(command, "default 0")


def _remedies(command: argparse.ArgumentParser, default: str) -> None:
    command.add_argument(
        "--corrective-actions", type=int, metavar="K", help=f"switching actions after an outage ({default})"
    )
    command.add_argument(
        "--corrective-ramp",
        type=float,
        metavar="SHARE",
        help=f"of its range, by which each unit may move after an outage ({default})",
    )
    command.add_argument(
        "--short-term-factor", type=float, metavar="F", help="multiplies the ratings until the remedy (default 1.25)"
    )


def _outages(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--outages",
        metavar="WHICH",
        help="branches (the default), generators, all; ids such as 3,7,gen:2, with + between those lost together; "
        "or a text, CSV, .xlsx, .con, .json or MATPOWER contab file",
    )
    command.add_argument(
        "--emergency-factor", type=float, metavar="F", help="multiplies the ratings after an outage (default 1)"
    )
    limits = command.add_mutually_exclusive_group()
    limits.add_argument(
        "--enforce-q-limits", action="store_true", help="after an outage, a unit at its limit gives up its voltage"
    )
    limits.add_argument("--no-enforce-q-limits", action="store_true", help="not so, even if the case or plan says so")
    command.add_argument(
        "--slack",
        choices=("single", "shared"),
        help="who takes up the imbalance after an outage (default: as the case says, else single)",
    )


def _report(command: argparse.ArgumentParser, subject: str) -> None:
    command.add_argument("--report", metavar="FILE", help=f"write a report on {subject}: one .html that opens offline")


def _violations(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--violations",
        metavar="FILE",
        help="write a row for every limit that an outage breaks, in any period (.csv, .md or .tex)",
    )


def _switching(command: argparse.ArgumentParser) -> None:
    command.add_argument("--max-open", type=int, metavar="K", help="open at most this many branches")
    command.add_argument(
        "--switchable",
        metavar="IDS",
        help="open only these branches, such as 3,7 or line:3,switch:0; or 'switches' for those with one",
    )
    command.add_argument("--closable", metavar="IDS", help="branches out of service that may be closed, or 'all'")
    command.add_argument("--splittable", metavar="IDS", help="buses that may be split into two busbars, or 'all'")
    command.add_argument("--max-splits", type=int, metavar="K", help="split at most this many buses")
    command.add_argument("--max-actions", type=int, metavar="K", help="open, close and split at most this many in all")
    command.add_argument(
        "--max-changes", type=int, metavar="K", help="switchings between the periods, in all (default: one topology)"
    )
    command.add_argument("--radial", action="store_true", default=None, help="hang each bus on one source by one path")
    command.add_argument("--open-cost", type=float, metavar="COST", help="the cost of each opening")
    command.add_argument(
        "--parallel-together", action="store_true", default=None, help="heuristic: switch parallel circuits as one"
    )
    command.add_argument(
        "--spanning-tree",
        action="store_true",
        default=None,
        help="heuristic: keep the most loaded spanning tree closed",
    )


def _tabulating(command: argparse.ArgumentParser) -> argparse.ArgumentParser:
    _running(command, "for each cell")
    _table_files(command)
    command.add_argument(
        "--resume", metavar="FILE", help="keep finished cells here (default: a file in this folder, removed at the end)"
    )
    return command


def _table_files(command: argparse.ArgumentParser) -> None:
    for name in ("csv", "markdown", "latex"):
        command.add_argument(f"--{name}", metavar="FILE", help="write the table in this format")
