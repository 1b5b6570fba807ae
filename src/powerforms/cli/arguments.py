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


class _Command:
    """The parser of one command, with a group of flags for each topic. `--help` shows the groups in this order."""

    def __init__(self, commands: Any, name: str, summary: str, arguments: str = "CASE") -> None:
        self.parser: argparse.ArgumentParser = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            usage=f"%(prog)s {arguments} [options]",
        )
        self.parser.add_argument("-v", dest="log", action="store_true", help="log each phase on standard error")
        self.study = self.parser.add_argument_group("what to study")
        self.objective = self.parser.add_argument_group("objective")
        self.switching = self.parser.add_argument_group("switching")
        self.taps = self.parser.add_argument_group("taps and shunts")
        self.periods = self.parser.add_argument_group("periods and unit commitment")
        self.security = self.parser.add_argument_group("contingencies")
        self.corrective = self.parser.add_argument_group("corrective actions")
        self.method = self.parser.add_argument_group("formulation and solver")
        self.running = self.parser.add_argument_group("limits and parallelism")
        self.output = self.parser.add_argument_group("output")


def parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    top = _Parser(
        prog="powerforms",
        description="Optimise AC power grids, with verified plans and proven bounds.",
        epilog="Exit status: 0 with a result, 1 without one, 2 for bad input or usage.",
    )
    top.add_argument("--version", action="version", version=f"powerforms {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add_command in (_ots, _opf, _cap, _tnep, _compare, _sweep, _actions, _contingencies, _remedies, _check):
        add_command(commands)
    return top


# The commands.


def _ots(commands: Any) -> None:
    command = _Command(commands, "ots", "find the branches to switch, the saving, and the gap to the optimum")
    _add_solve_flags(command)
    _add_switching(command)
    _add_opf_options(command)


def _opf(commands: Any) -> None:
    command = _Command(commands, "opf", "find the cheapest dispatch with the topology as given")
    _add_solve_flags(command)
    _add_opf_options(command)


def _cap(commands: Any) -> None:
    command = _Command(commands, "cap", "place the fewest capacitors and inductors that hold the voltages in a band")
    _add_solve_flags(command)
    add = command.study.add_argument
    add("--vm-min", type=float, metavar="PU", help="the lower end of the voltage band (default 0.99)")
    add("--vm-max", type=float, metavar="PU", help="the upper end of the voltage band (default 1.01)")
    add("--device-size", type=float, metavar="PU", help="the reactive power of one device (default 0.30)")
    _add_security(command)


def _tnep(commands: Any) -> None:
    command = _Command(commands, "tnep", "find the cheapest set of new branches with which the grid is feasible")
    _add_solve_flags(command)
    command.study.add_argument(
        "--candidates",
        metavar="ID=COST,...",
        help="branches out of service, with their construction costs (default: the file's ne_branch table)",
    )
    _add_security(command)


def _compare(commands: Any) -> None:
    command = _Command(commands, "compare", "tabulate cases by problems by formulations", "CASE [CASE ...]")
    command.parser.add_argument("cases", nargs="+", metavar="CASE", help=_CASE)
    command.study.add_argument(
        "-p",
        "--problems",
        default="opf",
        metavar="LIST",
        help="any of opf, ots, cap, tnep and module:Class (default opf)",
    )
    command.method.add_argument(
        "-f", "--formulations", default="soc,qc-ep", metavar="LIST", help=f"any of {_FORMULATION} (default soc,qc-ep)"
    )
    _add_cell_flags(command)


def _sweep(commands: Any) -> None:
    command = _Command(commands, "sweep", "tabulate the branches opened and the saving against the level of load")
    command.parser.add_argument("case", metavar="CASE", help=_CASE)
    command.study.add_argument(
        "--factors", default="0.8,0.9,1,1.1", metavar="LIST", help="the factors on the load (default 0.8,0.9,1,1.1)"
    )
    command.method.add_argument("-f", "--formulation", help="solve this one model instead of certifying")
    _add_cell_flags(command)
    _add_switching(command)
    _add_security(command)


def _actions(commands: Any) -> None:
    command = _Command(commands, "actions", "show what the first few switching actions save, and the best single ones")
    _add_case(command)
    _add_switching(command)
    _add_opf_options(command)
    _add_run_limits(command, "for each number of actions")
    _add_seed(command)
    command.output.add_argument("--json", action="store_true", help="print the table as one JSON object")
    _add_table_files(command)
    _add_plot(command)
    _add_report(command, "the best plan")


def _contingencies(commands: Any) -> None:
    command = _Command(commands, "contingencies", "show what each outage does to the grid, or to a plan")
    _add_case(command)
    _add_plan(command, "a saved result, to compare with the grid as given (default: the grid at its own setpoints)")
    _add_outages(command)
    command.security.add_argument(
        "--tolerance", type=float, metavar="T", help="hide violations smaller than this: a share of a rating, or pu"
    )
    _add_workers(command)
    _add_scheduler(command)
    command.output.add_argument("--json", action="store_true", help="print all rows as one JSON object")
    _add_table_files(command)
    _add_violations(command)
    _add_plot(command)
    _add_report(command, "the outages")


def _remedies(commands: Any) -> None:
    command = _Command(commands, "remedies", "find a corrective action for each outage that violates a limit")
    _add_case(command)
    _add_plan(command, "a saved result (default: the grid at its own setpoints)")
    _add_outages(command)
    command.security.add_argument(
        "--tolerance", type=float, metavar="T", help="ignore violations smaller than this: a share of a rating, or pu"
    )
    _add_corrective(command, "default: with neither flag, as the plan says, or else 1 action and a ramp of 0.1")
    add = command.corrective.add_argument
    add("--switchable", metavar="IDS", help="open only these branches, or 'switches' for those that have one")
    add("--closable", metavar="IDS", help="branches out of service that may be closed, or 'all'")
    add("--splittable", metavar="IDS", help="buses that may be split, or 'all'")
    add("--taps", metavar="IDS", help="transformers whose tap or phase shift may move, or 'all'")
    command.running.add_argument(
        "--time-limit", type=float, metavar="S", help="seconds of wall clock (default: no limit)"
    )
    _add_work_limit(command)
    _add_workers(command)
    command.output.add_argument("--json", action="store_true", help="print all rows as one JSON object")
    _add_table_files(command)
    _add_report(command, "the outages and their remedies")


def _check(commands: Any) -> None:
    command = _Command(commands, "check", "test that a relaxation holds at sampled AC-feasible points", "FORMULATION")
    command.parser.add_argument("formulation", metavar="FORMULATION", help=_FORMULATION)
    add = command.study.add_argument
    add("--samples", type=int, default=40, metavar="N", help="the points for each of OPF and OTS (default 40)")
    add("--seed", type=int, default=0, metavar="N", help="the seed of the samples (default 0)")


# What to study.


def _add_case(command: _Command) -> None:
    command.parser.add_argument("case", metavar="CASE", help=_CASE)
    command.study.add_argument(
        "--flow-limit",
        choices=("current", "power"),
        default="current",
        help="keep a limit on current as such, or take it as a limit on apparent power (default current)",
    )


def _add_plan(command: _Command, description: str) -> None:
    command.study.add_argument("--plan", metavar="FILE", help=description)
    command.study.add_argument("--state", metavar="NAME", help="the period or state, if the plan has several")


# The options of the problems.


def _add_opf_options(command: _Command) -> None:
    add = command.objective.add_argument
    add("--objective", choices=("cost", "losses", "redispatch"), help="what to minimise (default cost)")
    add("--costs", metavar="FILE", help="a CSV file of generator id, price, and any quadratic term")
    add = command.taps.add_argument
    add("--taps", metavar="IDS", help="transformers whose tap or phase shift may move, or 'all'")
    add("--shunts", metavar="IDS", help="shunts that may be switched in steps, or 'all'")
    add("--tap-cost", type=float, metavar="COST", help="the cost of each step that a tap or a shunt moves")
    _add_periods(command)
    _add_security(command)


def _add_switching(command: _Command) -> None:
    add = command.switching.add_argument
    add(
        "--switchable",
        metavar="IDS",
        help="open only these branches, such as 3,7 or line:3,switch:0; or 'switches' for those that have one",
    )
    add("--closable", metavar="IDS", help="branches out of service that may be closed, or 'all'")
    add("--splittable", metavar="IDS", help="buses that may be split into two busbars, or 'all'")
    add("--max-open", type=int, metavar="K", help="open at most this many branches")
    add("--max-splits", type=int, metavar="K", help="split at most this many buses")
    add("--max-actions", type=int, metavar="K", help="the most openings, closings and splits together")
    add(
        "--max-changes",
        type=int,
        metavar="K",
        help="the most switching actions between the periods, in total (default: one topology for all)",
    )
    add("--open-cost", type=float, metavar="COST", help="the cost of each opening")
    add("--radial", action="store_true", default=None, help="keep the network radial")
    add("--parallel-together", action="store_true", default=None, help="heuristic: switch parallel circuits as one")
    add(
        "--spanning-tree",
        action="store_true",
        default=None,
        help="heuristic: keep the most loaded spanning tree closed",
    )


def _add_periods(command: _Command) -> None:
    add = command.periods.add_argument
    add(
        "--periods",
        metavar="WHICH",
        help="load factors such as 0.7,1,0.9; a CSV or .xlsx file with a row for each period; or a pandapower "
        ".json file with profiles",
    )
    add("--hours", type=float, metavar="H", help="the length of a period (default: from the time stamps, or else 1)")
    add("--ramp", type=float, metavar="SHARE", help="the share of its range by which a unit may move in an hour")
    add(
        "--final-soc",
        metavar="SHARE",
        help="the state of charge of storage at the end, from 0 to 1, or 'initial' (default: any)",
    )
    add("--commitment", action="store_true", default=None, help="units may be off, and pay to start")


def _add_security(command: _Command) -> None:
    command.security.add_argument(
        "--security",
        choices=("none", "meshed", "no-worse", "strict", "best-effort"),
        help="what must hold after each outage. meshed: every bus keeps its supply. no-worse: also, no violation is "
        "worse than without the plan. strict: every limit holds. best-effort: violations are paid for (default none)",
    )
    _add_outages(command)
    command.security.add_argument(
        "--violation-cost",
        type=float,
        metavar="COST",
        help="what best-effort pays for each MVA beyond a limit (default: 100 times the highest marginal cost)",
    )
    _add_corrective(command, "default 0")


def _add_outages(command: _Command) -> None:
    add = command.security.add_argument
    add(
        "--outages",
        metavar="WHICH",
        help="branches (the default), generators, all; ids such as 3,7,gen:2, with + between those lost together; "
        "or a text, CSV, .xlsx, .con, .json or MATPOWER contab file",
    )
    add("--emergency-factor", type=float, metavar="F", help="the factor on the ratings after an outage (default 1)")
    q_limits = command.security.add_mutually_exclusive_group()
    q_limits.add_argument(
        "--enforce-q-limits",
        action="store_true",
        help="after an outage, a unit at its reactive limit stops holding its voltage",
    )
    q_limits.add_argument(
        "--no-enforce-q-limits",
        action="store_true",
        help="ignore reactive limits after an outage, even if the case or the plan enforces them",
    )
    add(
        "--slack",
        choices=("single", "shared"),
        help="whether one unit or all take up the imbalance after an outage (default: as in the case, or else single)",
    )


def _add_corrective(command: _Command, default: str) -> None:
    add = command.corrective.add_argument
    add("--corrective-actions", type=int, metavar="K", help=f"the most switching actions after an outage ({default})")
    add(
        "--corrective-ramp",
        type=float,
        metavar="SHARE",
        help=f"the share of its range by which each unit may move after an outage ({default})",
    )
    add(
        "--short-term-factor",
        type=float,
        metavar="F",
        help="the factor on the ratings until the corrective action is taken (default 1.25)",
    )


# How a command runs.


def _add_solve_flags(command: _Command) -> None:
    """Add the flags that `opf`, `ots`, `cap` and `tnep` share."""
    _add_case(command)
    add = command.method.add_argument
    add("-f", "--formulation", help=f"solve this one model instead of certifying: {_FORMULATION}")
    add("--solver", help="with -f: ipopt, clarabel, highs, scip or gurobi (default: chosen for the model)")
    add(
        "--solver-option",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="an option for the solver, or for Ipopt without -f; may be repeated",
    )
    add("--verbose", action="store_true", help="show the solver's log on standard error")
    add("--tighten", action="store_true", help="with -f and a relaxation: tighten its bounds first")
    add(
        "--cutoff",
        type=float,
        metavar="COST",
        help="the objective cutoff for --tighten (default: the cost of a plan that is found first)",
    )
    add("--start", metavar="FILE", help="continue from the plan of a saved result")
    _add_seed(command)
    _add_run_limits(command, "in total")

    add = command.output.add_argument
    add("--json", action="store_true", help="print the result as one JSON object")
    add("-o", "--output", metavar="FILE", help="save the result as JSON")
    add(
        "--export",
        metavar="FILE",
        help="write the solved and switched case: as .m, or in a format of pypowsybl if that read the case",
    )
    _add_violations(command)
    add("--steps", action="store_true", help="put the plan's actions in order, and check each step")
    _add_report(command, "the plan")
    _add_plot(command)
    add("--plot-history", metavar="FILE", help="draw the cost of the plan and the bound over time")
    add("--plot-day", metavar="FILE", help="with --periods: draw the load, the dispatch and the storage over time")
    add(
        "--state",
        metavar="NAME",
        help="the period for --export and --plot (default: the first), and for --steps and the picture of --report "
        "(default: the one with the most load)",
    )


def _add_cell_flags(command: _Command) -> None:
    """Add the flags of a command that solves one problem for each cell of a table."""
    _add_run_limits(command, "for each cell")
    command.running.add_argument(
        "--resume", metavar="FILE", help="keep finished cells here (default: a file in this folder, removed at the end)"
    )
    _add_table_files(command)
    _add_plot(command)


def _add_run_limits(command: _Command, scope: str) -> None:
    command.running.add_argument(
        "--time-limit",
        type=float,
        default=DefaultSeconds(60),
        metavar="S",
        help=f"seconds of wall clock {scope} (default 60, or none with --work-limit)",
    )
    _add_work_limit(command)
    command.running.add_argument(
        "--gap",
        type=float,
        metavar="FRACTION",
        help="stop at this gap (default 0.001 to certify, 0.0001 for one model)",
    )
    _add_workers(command)
    _add_scheduler(command)


def _add_work_limit(command: _Command) -> None:
    command.running.add_argument(
        "--work-limit",
        type=float,
        metavar="W",
        help="like --time-limit, in counted work of about a second a unit; with --workers 1 the run is repeatable",
    )


def _add_workers(command: _Command) -> None:
    command.running.add_argument(
        "--workers", type=int, metavar="N", help="processes to use (default: one for each core)"
    )


def _add_scheduler(command: _Command) -> None:
    command.running.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")


def _add_seed(command: _Command) -> None:
    command.method.add_argument("--seed", type=int, default=0, metavar="N", help="the seed of the search (default 0)")


# What a command writes.


def _add_table_files(command: _Command) -> None:
    for name, title in (("csv", "CSV"), ("markdown", "Markdown"), ("latex", "LaTeX")):
        command.output.add_argument(f"--{name}", metavar="FILE", help=f"write the table as {title}")


def _add_violations(command: _Command) -> None:
    command.output.add_argument(
        "--violations",
        metavar="FILE",
        help="write a row for every limit that an outage violates, in any period (.csv, .md or .tex)",
    )


def _add_plot(command: _Command) -> None:
    command.output.add_argument("--plot", metavar="FILE", help="draw the result (.png, .svg or .pdf)")


def _add_report(command: _Command, subject: str) -> None:
    command.output.add_argument(
        "--report", metavar="FILE", help=f"write a report on {subject}, as one .html file that opens offline"
    )
