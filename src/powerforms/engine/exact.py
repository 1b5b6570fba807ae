"""One AC model: a local solve, or a search if it has integer variables."""

import numpy as np

from powerforms.engine.findings import Findings
from powerforms.engine.heuristics.job import Search
from powerforms.engine.heuristics.preventive import search_for
from powerforms.engine.heuristics.secure_model import compile_ac, fallback_plan
from powerforms.engine.heuristics.switching import Switching
from powerforms.model.model import Model
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.runtime.parallel import Pool
from powerforms.runtime.scheduling import run_jobs
from powerforms.runtime.shipping import Shared
from powerforms.solvers.program import Tuning

SEARCH_SECONDS = 60.0


def solve_exact(spec: ModelSpec, model: Model, pool: Pool | None, seed: int, tuning: Tuning, clock: Clock) -> Findings:
    """Without a pool, the work stays with this very model, which the spec may not know in full."""
    model.all_variables()
    integer = bool(model.integer_variables())
    if integer and clock.limit == np.inf:
        clock.limit = SEARCH_SECONDS
    is_known, pool = pool is not None, pool if pool and integer else Pool(workers=1)
    source = compile_ac(spec, tuning, model) if pool.is_inline else Shared(compile_ac, spec, tuning)
    if is_known:
        search = search_for(spec, model, tuning, source, clock, pool.size, seed)
    else:
        search = Search(source, Switching.of(model), clock, pool.size, seed)
    history: list[list[float | None]] = []
    search.on_change = lambda: history.append([clock.elapsed, search.cost, None])
    notes = run_jobs(pool, [search], clock, lambda: False)
    search.log_outcome()
    if search.best is None:
        search.offer(fallback_plan(spec, model))
    for name, variable in model.keyed_variables().items():
        variable.save_value(search.best.values.variables[name] if search.best else None)
    return Findings.of_search(search, clock, notes, history)
