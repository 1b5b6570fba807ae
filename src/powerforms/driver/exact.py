"""One AC model: a local solve, or a search if it has integer variables."""

import numpy as np

from powerforms.driver.findings import Findings
from powerforms.formulations.model import Model
from powerforms.modelling.recipe import Recipe
from powerforms.runtime.clock import Clock
from powerforms.runtime.parallel import Pool
from powerforms.runtime.scheduling import run_jobs
from powerforms.runtime.shipping import Shared
from powerforms.search.job import Search
from powerforms.search.preventive import search_for
from powerforms.search.secure_model import compile_ac, fallback_plan
from powerforms.search.switching import Switching
from powerforms.solvers.program import Tuning

SEARCH_SECONDS = 60.0


def solve_exact(recipe: Recipe, model: Model, pool: Pool | None, seed: int, tuning: Tuning, clock: Clock) -> Findings:
    """Without a pool, the work stays with this very model, which the recipe may not know in full."""
    model.all_variables()
    integer = bool(model.integer_variables())
    if integer and clock.limit == np.inf:
        clock.limit = SEARCH_SECONDS
    is_known, pool = pool is not None, pool if pool and integer else Pool(workers=1)
    source = compile_ac(recipe, tuning, model) if pool.is_inline else Shared(compile_ac, recipe, tuning)
    if is_known:
        search = search_for(recipe, model, tuning, source, clock, pool.size, seed)
    else:
        search = Search(source, Switching.of(model), clock, pool.size, seed)
    history: list[list[float | None]] = []
    search.on_change = lambda: history.append([clock.elapsed, search.cost, None])
    notes = run_jobs(pool, [search], clock, lambda: False)
    search.log_outcome()
    if search.best is None:
        search.offer(fallback_plan(recipe, model))
    for name, variable in model.keyed_variables().items():
        variable.save_value(search.best.values.variables[name] if search.best else None)
    return Findings.of_search(search, clock, notes, history)
