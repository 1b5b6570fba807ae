"""Iterated local search over topologies: descend to a local optimum, perturb it, and descend again.

It departs from the textbook method in three ways. First, most restarts stay within one area of the grid. A better
arrangement there may be several uphill flips away, and a search that goes uphill everywhere at once loses elsewhere
what it gains there. Second, a more expensive local optimum may be accepted, as in simulated annealing. Third, each
restart ends by recombining what it found with the best plan, as in path relinking.
"""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics import moves
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.descent import Descent, DescentOptions
from powerforms.engine.heuristics.local_search import LocalSearch, Phase
from powerforms.engine.heuristics.lookahead import Lookahead
from powerforms.engine.heuristics.restart import Restart, better_of
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.heuristics.trials import Trial, Trials
from powerforms.engine.verify import VerifiedPlan
from powerforms.solvers.program import Result


class IteratedLocalSearch(LocalSearch):
    """The local search for meshed grids.

    Its phases are FEASIBILITY while there is no plan, DESCENT, LOOKAHEAD if few actions are allowed, and RESTARTS. A
    step continues the descent that is under way, or else lets the phase set up the next one.
    """

    _switching: Switching
    _descent: Descent
    _restart: Restart
    _last_thorough_cost: float  # The cost at the last thorough descent.

    def adopt(self, plan: VerifiedPlan) -> None:
        """Take a plan that was found elsewhere, and leave its thorough descent to the search that found it."""
        if self.phase is Phase.RESTARTS and plan.result.value < self.best.value:
            self._last_thorough_cost = min(self._last_thorough_cost, plan.result.value)
        super().adopt(plan)

    def _begin(self, ac: ACModel) -> Phase:
        trials = Trials(ac, self.random)
        self._switching = trials.switching
        self._descent = Descent(trials.switching, self.random)
        self._restart = Restart(trials.switching, SEARCH.first_perturbations)
        self._lookahead = Lookahead(self.place)
        self._steps = {"grid": 1, "area": 0, "guess": 0}  # The steps spent on each kind of restart.
        self._dead_ends = moves.DeadEnds(trials.switching)
        self._last_thorough_cost = np.inf
        self._nearest: Trial | None = None  # The least infeasible topology, while no plan is known.
        # Whether it shares its gains with the other workers, each of which tries a part of the flips.
        self._pools_gains = False
        if self.start.x is not None and trials.switching.most_actions <= SEARCH.few_actions:
            self._lookahead.begin(trials, trials.of(self.start))
        return Phase.FEASIBILITY if self.best.x is None else self._begin_first_descent(trials)

    def _move(self, ac: ACModel) -> None:
        descent = self._descent
        may_solve_roughly = (
            self.phase is Phase.RESTARTS and not descent.options.thorough and not self._lookahead.has_next
        )
        trials = Trials(ac, self.random, self.best.value if may_solve_roughly else None)
        if self._restart.from_guess:
            self._steps["guess"] += 1
        else:
            self._steps["area" if self._restart.in_area else "grid"] += 1
        if self._reround(trials):
            return
        if descent.current is not None:
            self._descend(trials, descent.current)
        elif self.phase is Phase.FEASIBILITY and self.best.x is None:
            self._seek_feasibility(trials)
        elif self.phase is Phase.FEASIBILITY:
            self._enter(self._begin_first_descent(trials))
        elif self._lookahead.has_next:
            self._enter(Phase.LOOKAHEAD)
            self._record(ac, self._lookahead.step(trials).result)
        else:
            self._enter(Phase.RESTARTS)
            self._continue_restart(trials)
        if descent.current is not None and descent.current.feasible:
            self._record(ac, descent.current.result)

    def _descend(self, trials: Trials, current: Trial) -> None:
        """Make one step of the descent, or move it to another worker's better plan."""
        if self._pools_gains and (best := trials.of(self.best)).penalised_cost < current.penalised_cost:
            self._descent.follow(best)
        elif not self._descent.step(trials):
            self._pools_gains = False
            self._at_local_optimum(trials, current)

    def _at_local_optimum(self, trials: Trials, optimum: Trial) -> None:
        """End the descent, unless it has gained enough on the whole grid to deserve a thorough one."""
        descent = self._descent
        of_cost, of_saving = SEARCH.thorough_gain
        gain = max(of_cost * abs(optimum.penalised_cost), of_saving * self._saving)
        has_gained = (
            descent.options.switching is self._switching and optimum.result.value < self._last_thorough_cost - gain
        )
        if optimum.feasible and has_gained and not self._lookahead.has_next:
            self._last_thorough_cost = optimum.result.value
            self.heuristic = "thorough descent"
            descent.begin(optimum, DescentOptions(self._switching, descent.options.noise, afresh=True, thorough=True))
            return
        descent.end()
        if self.best.x is None:  # The topology may be feasible, with prices above the penalty on imbalance.
            self._record(trials.ac, trials.solve(optimum.closed).result)
            self._nearest = better_of(self._nearest, optimum)
        elif optimum.feasible and self.phase is not Phase.FEASIBILITY:
            self._restart.take(optimum, self.random)

    @property
    def _saving(self) -> float:
        """What switching has saved so far, which sets the scale of the search's tolerances."""
        if self.start.x is not None:
            return max(self.start.value - self.best.value, 0)
        return 0.0 if self.best.x is None else SEARCH.assumed_saving * abs(self.best.value)

    def _seek_feasibility(self, trials: Trials) -> None:
        """Start a descent on the elastic model, first from the grid as given and later from other topologies."""
        trials.count_a_move()
        switching = self._switching
        closed = self._nearest.closed if self._nearest else switching.start
        if self.guesses:
            closed = moves.towards(switching, trials.status_in(self.guesses.pop()), 0.5)
        elif not self._descent.is_new(closed):
            closed = moves.perturbed(switching, closed, np.zeros(len(closed)), self.random)[0]
        if not switching.allows(closed):
            closed = moves.any_allowed(switching, self.random)
        repairs = SEARCH.feasibility_repairs * len(closed)
        self._descent.jump(trials, closed, Result(), np.inf, repairs, DescentOptions(switching))

    def _begin_first_descent(self, trials: Trials) -> Phase:
        """Start the first descent from the best plan, and return its phase.

        Without a limit on the actions, the workers divide the flips among them. With one, every second worker ranks the
        flips with noise.
        """
        trials.count_a_move()
        number, count = self.place
        groups = self._switching.free_groups
        self._pools_gains = self._switching.most_actions == np.inf
        left_to_others = groups[np.arange(len(groups)) % count != number].tolist() if self._pools_gains else []
        noise = SEARCH.ranking_noise if number % 2 and not left_to_others else 0.0
        options = DescentOptions(self._switching, noise, afresh=True, held=left_to_others)
        self._descent.begin(trials.of(self.best), options)
        return Phase.DESCENT

    def _continue_restart(self, trials: Trials) -> None:
        """Take a restart's next step: perturb several times, widen to the whole grid, recombine, and start anew."""
        trials.count_a_move()
        restart, whole = self._restart, self._switching
        best = trials.of(self.best)
        restart.is_ending = not restart.perturbations
        if restart.perturbations:
            restart.perturbations -= 1
            self.heuristic = "perturbation of an area" if restart.in_area else "perturbation"
            self._perturb(trials, restart.accepted or best)
        elif restart.recombined or restart.found is None or not restart.has_new_optimum:
            is_due = not restart.from_guess and self._steps["guess"] < SEARCH.guess_effort * sum(self._steps.values())
            self._begin_restart(trials, best, from_guess=bool(self.guesses) and is_due)
        elif restart.switching is not whole:
            restart.switching = whole
            self.heuristic = "descent beyond an area"
            if restart.found.penalised_cost < best.penalised_cost + SEARCH.widening_margin * self._saving:
                self._descent.begin(restart.found, DescentOptions(whole, target=best.penalised_cost))
        else:
            restart.recombined = True
            self.heuristic = "recombination"
            better, other = sorted((restart.found, best), key=lambda trial: trial.penalised_cost)
            differences = moves.differences(whole, better.closed, other.closed, self.random)
            self._descent.begin(better, DescentOptions(whole, joint=differences))

    def _perturb(self, trials: Trials, trial: Trial) -> None:
        """Start a descent from a random perturbation of the trial, avoiding openings that are usually infeasible."""
        switching, tolerance = self._restart.switching, self._restart.tolerance
        cost = trial.penalised_cost
        estimates = trials.estimated_savings(trial)
        for _ in range(SEARCH.perturbation_draws):
            closed, flipped = moves.perturbed(switching, trial.closed, estimates, self.random)
            opened = trial.closed & ~closed
            if self.random.random() < self._dead_ends.chance(opened):
                break
        if not self._descent.is_new(closed):
            return
        repairs = SEARCH.repair_solves if self.random.random() < SEARCH.repair_chance else 0
        least = self._restart.least_gain
        options = DescentOptions(switching, held=flipped, target=cost + tolerance, least=least, seeks_new=True)
        cutoff = cost + SEARCH.uphill_cutoff * abs(cost)
        is_feasible = self._descent.jump(trials, closed, trial.result, cutoff, repairs, options)
        self._dead_ends.note(opened, is_feasible)

    def _begin_restart(self, trials: Trials, best: Trial, from_guess: bool) -> None:
        """Start from a relaxation's solution, from a dive, from the best plan as it is, or from the grid as given."""
        random, switching = self.random, self._switching
        in_area = not from_guess and self._steps["area"] < SEARCH.area_effort * self._steps["grid"]
        if in_area:
            area = moves.area(switching, best.closed, trials.estimated_savings(best), random)
            switching = switching.within(area, best.closed)
        count = random.integers(*SEARCH.area_perturbations) if in_area else random.integers(SEARCH.grid_perturbations)
        tolerance = self._saving * float(np.exp(random.uniform(*np.log(SEARCH.tolerance))))
        margin = SEARCH.basin_margin * self._saving
        self._restart = Restart(switching, int(count), tolerance, margin, in_area, from_guess, origin=best)
        draw = random.random()
        if from_guess:
            self.heuristic = "restart from the relaxation"
            self._descend_towards(trials, trials.status_in(self.guesses.pop()), best)
        elif in_area and draw < SEARCH.dive_chance:
            self.heuristic = "diving in an area"
            self._descend_towards(trials, moves.dive(trials, switching, best.result), best)
        elif in_area and draw > SEARCH.area_reset_chance:
            self.heuristic = "perturbation of an area"
            self._restart.accepted = best
        else:
            self.heuristic = (
                "restart in an area from the grid as given" if in_area else "restart from the grid as given"
            )
            self._descend_from(trials, switching.start, best, SEARCH.reset_noise)

    def _descend_towards(self, trials: Trials, status: Array, best: Trial) -> None:
        """Round a relaxed status at a random level, and descend from that topology."""
        closed = moves.towards(self._restart.switching, status, self.random.uniform(*SEARCH.rounding_level))
        self._descend_from(trials, closed, best, SEARCH.ranking_noise)

    def _descend_from(self, trials: Trials, closed: Array, best: Trial, noise: float) -> None:
        """Start a restart's descent at this topology, or at a random allowed one if it is not allowed."""
        restart, switching = self._restart, self._restart.switching
        if not switching.allows(closed):
            closed = moves.any_allowed(switching, self.random)
        changed = np.unique(switching.group[closed != best.closed])
        held = changed[self.random.random(len(changed)) < SEARCH.held_share].tolist() if restart.in_area else []
        options = DescentOptions(switching, noise, afresh=True, held=held, least=restart.least_gain)
        on_grid_repairs, in_area_repairs = SEARCH.restart_repairs
        repairs = in_area_repairs if restart.in_area else on_grid_repairs
        self._descent.jump(trials, closed, best.result, np.inf, repairs, options)
