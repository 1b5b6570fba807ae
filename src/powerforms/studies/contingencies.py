"""What each single outage does to a grid, at its own setpoints or at those of a plan."""

import warnings
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from powerforms.basics.arrays import Array
from powerforms.basics.files import PathLike
from powerforms.driver.routing import working
from powerforms.formats.choices import as_solved
from powerforms.formats.load import load
from powerforms.formats.outage_lists import read_outages
from powerforms.formulations.declarations import Security
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.results.solution import Solution
from powerforms.results.tables import balanced_point
from powerforms.runtime.clock import Clock
from powerforms.runtime.parallel import Pool
from powerforms.runtime.scheduling import Batches, Steps, run_jobs
from powerforms.runtime.shipping import Shared
from powerforms.security.analysis import Analysis, operation_at_setpoints, operation_of_plan
from powerforms.security.outages import Dependants, listed_outages

COLUMNS = [
    "id",
    "status",
    "loading_percent",
    "loading_branch",
    "vm_min_pu",
    "vm_min_bus",
    "vm_max_pu",
    "vm_max_bus",
    "cut_off_mw",
]
_TASK = 500_000  # buses times outages; about half a second
_WORTH_WORKERS = 10  # tasks; fewer are over before a process has started


def contingencies(
    network: Any,
    solution: Solution | PathLike | None = None,
    outages: Iterable[Id] | PathLike | None = None,
    emergency_factor: float = 1,
    enforce_q_limits: bool = False,
    *,
    progress: bool = True,
    workers: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """A row for each outage, with its `status`: "ok", "violated", "splits" or "diverged".

    The grid runs at the setpoints and with the topology of `solution`, or else at its own. `outages` are branch ids,
    or a file of them; by default every branch whose loss splits nothing in the grid as given. Loading is in per cent
    of the rating after an outage times `emergency_factor`. After Ctrl-C, the rows not reached are "interrupted".
    """
    network, security = load(network), Security("strict", read_outages(outages), emergency_factor)
    plan = solution if isinstance(solution, Solution | None) else Solution.load(solution)
    network = network if plan is None else as_solved(network, plan)
    with working(executor, workers) as pool:
        if plan is None:
            operation, roles = operation_at_setpoints(network)
        else:
            operation, roles = operation_of_plan(network, balanced_point(network, plan))
        lost, dependants = (
            np.sort(np.concatenate(listed_outages(network, security.outages))),
            Dependants(network, operation.closed),
        )
        whole = lost[~dependants.bridges[lost]]
        size = max(1, _TASK // len(network.buses) // (1 + 9 * enforce_q_limits))
        chunks = [whole[first : first + size] for first in range(0, len(whole), size)]
        if executor is None and workers is None and len(chunks) < _WORTH_WORKERS:
            pool = Pool(workers=1)
        source = Shared(Analysis, attrs.evolve(network, source=None), security, operation, roles, enforce_q_limits)
        found: list[Any] = []

        def steps() -> Steps:
            found.extend((yield [(_analyse, source, chunk, Clock()) for chunk in chunks]))

        job = Batches(steps())
        with tqdm(total=len(chunks), unit="batch", leave=False, disable=None if progress else True) as bar:

            def show() -> bool:
                bar.update(job.finished - bar.n)
                return False

            notes = run_jobs(pool, [job], Clock(), show)
        job.conclude()
        if notes:  # a worker has died
            warnings.warn(notes[0], stacklevel=2)
            found = [
                _analyse(source, chunk, Clock()) if rows is None else rows
                for chunk, rows in zip(chunks, found, strict=True)
            ]
    return _table(network, lost, dependants, [rows for rows in found if rows is not None])


def _analyse(source: Shared, outages: Array, clock: Clock) -> pd.DataFrame:
    return source.get().rows(outages, clock)


def _table(network: Network, lost: Array, dependants: Dependants, parts: list[pd.DataFrame]) -> pd.DataFrame:
    table = (pd.concat(parts) if parts else pd.DataFrame()).reindex(index=lost, columns=COLUMNS)
    table["id"] = network.branches.id[lost].tolist()
    table["status"] = np.where(
        dependants.bridges[lost], "splits", table.status.astype(object).where(table.status.notna(), "interrupted")
    )
    table["cut_off_mw"] = network.base_mva * dependants.behind_each(network.buses.load.real.clip(min=0))[lost]
    return table.reset_index(drop=True)
