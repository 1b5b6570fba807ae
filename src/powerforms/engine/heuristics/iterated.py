"""Iterated local search over topologies: descend to a local optimum, perturb it, and descend again.

It departs from the textbook in three ways. Most restarts keep to one area of the grid: a better arrangement there may
be several uphill flips away, and a search that goes uphill everywhere at once loses elsewhere what it gains there.
A dearer local optimum is accepted as in simulated annealing. And each restart ends by recombining what it found with
the best plan, as in path relinking.
"""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics import moves
from powerforms.engine.heuristics.ac_model import ACModel, VerifiedPlan
from powerforms.engine.heuristics.descent import Descent, DescentOptions
from powerforms.engine.heuristics.local_search import LocalSearch, Phase
from powerforms.engine.heuristics.lookahead import Lookahead
from powerforms.engine.heuristics.restart import Restart, better_of
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.heuristics.trials import Trial, Trials
from powerforms.solvers.program import Result


class IteratedLocalSearch(LocalSearch):
    """Its phases are FEASIBILITY while there is no plan, DESCENT, LOOKAHEAD if few actions are allowed, and RESTARTS.

    A step goes on with the descent that is under way, or else lets the phase set up the next one.
    """

    _switching: Switching
    _descent: Descent
    _restart: Restart
    _scanned: float  # the cost at the last thorough descent

    def adopt(self, plan: VerifiedPlan) -> None:
        """The search that has found it will make the thorough descent."""
        if self.phase is Phase.RESTARTS and plan.result.value < self.best.value:
            self._scanned = min(self._scanned, plan.result.value)
        super().adopt(plan)

    def _begin(self, ac: ACModel) -> Phase:
        trials = Trials(ac, self.random)
        self._switching, self._descent = trials.switching, Descent(trials.switching, self.random)
        self._restart, self._lookahead = Restart(trials.switching, SEARCH.first_perturbations), Lookahead(self.place)
        self._steps, self._dead_ends = {"grid": 1, "area": 0, "guess": 0}, moves.DeadEnds(trials.switching)
        self._scanned = np.inf
        self._nearest: Trial | None = None  # while no plan is known, the topology that is least infeasible
        self._pools_gains = False  # with the other workers, each of which tries a part of the flips
        if self.start.x is not None and trials.switching.most_actions <= SEARCH.few_actions:
            self._lookahead.begin(trials, trials.of(self.start))
        return Phase.FEASIBILITY if self.best.x is None else self._begin_first_descent(trials)

    def _move(self, ac: ACModel) -> None:
        descent = self._descent
        is_hasty = self.phase is Phase.RESTARTS and not descent.options.thorough and not self._lookahead.has_next
        trials = Trials(ac, self.random, self.best.value if is_hasty else None)
        self._steps["guess" if self._restart.from_guess else "area" if self._restart.in_area else "grid"] += 1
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
            self._go_on_with_restart(trials)
        if descent.current is not None and descent.current.feasible:
            self._record(ac, descent.current.result)

    def _descend(self, trials: Trials, current: Trial) -> None:
        if self._pools_gains and (best := trials.of(self.best)).penalised_cost < current.penalised_cost:
            self._descent.follow(best)
        elif not self._descent.step(trials):
            self._pools_gains = False
            self._at_local_optimum(trials, current)

    def _at_local_optimum(self, trials: Trials, optimum: Trial) -> None:
        """End the descent, unless it has gained enough on the whole grid to deserve a thorough one."""
        descent, (of_cost, of_saving) = self._descent, SEARCH.thorough_gain
        gain = max(of_cost * abs(optimum.penalised_cost), of_saving * self._saving)
        has_gained = descent.options.switching is self._switching and optimum.result.value < self._scanned - gain
        if optimum.feasible and has_gained and not self._lookahead.has_next:
            self._scanned, self.heuristic = optimum.result.value, "thorough descent"
            descent.begin(optimum, DescentOptions(self._switching, descent.options.noise, afresh=True, thorough=True))
            return
        descent.end()
        if self.best.x is None:  # prices may be above the penalty on imbalance
            self._record(trials.ac, trials.solve(optimum.closed).result)
            self._nearest = better_of(self._nearest, optimum)
        elif optimum.feasible and self.phase is not Phase.FEASIBILITY:
            self._restart.take(optimum, self.random)

    @property
    def _saving(self) -> float:
        """The scale of what switching achieves here."""
        if self.start.x is not None:
            return max(self.start.value - self.best.value, 0)
        return 0.0 if self.best.x is None else SEARCH.assumed_saving * abs(self.best.value)

    def _seek_feasibility(self, trials: Trials) -> None:
        """Descend on the elastic model, from the grid as given and then from ever other topologies."""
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
        """Without a limit on the actions, the workers divide the flips. With one, every other ranks them with noise."""
        trials.count_a_move()
        (number, count), groups = self.place, self._switching.free_groups
        self._pools_gains = self._switching.most_actions == np.inf
        left_to_others = groups[np.arange(len(groups)) % count != number].tolist() if self._pools_gains else []
        noise = SEARCH.ranking_noise if number % 2 and not left_to_others else 0.0
        options = DescentOptions(self._switching, noise, afresh=True, held=left_to_others)
        self._descent.begin(trials.of(self.best), options)
        return Phase.DESCENT

    def _go_on_with_restart(self, trials: Trials) -> None:
        """Perturb a number of times, widen from the area to the grid, recombine, and begin the next restart."""
        trials.count_a_move()
        restart, whole, best = self._restart, self._switching, trials.of(self.best)
        restart.is_ending = not restart.perturbations
        if restart.perturbations:
            restart.perturbations -= 1
            self.heuristic = "perturbation of an area" if restart.in_area else "perturbation"
            self._perturb(trials, restart.accepted or best)
        elif restart.recombined or restart.found is None or not restart.has_news:
            is_due = not restart.from_guess and self._steps["guess"] < SEARCH.guess_effort * sum(self._steps.values())
            self._begin_restart(trials, best, from_guess=bool(self.guesses) and is_due)
        elif restart.switching is not whole:
            restart.switching, self.heuristic = whole, "descent beyond an area"
            if restart.found.penalised_cost < best.penalised_cost + SEARCH.widening_margin * self._saving:
                self._descent.begin(restart.found, DescentOptions(whole, target=best.penalised_cost))
        else:
            restart.recombined, self.heuristic = True, "recombination"
            better, other = sorted((restart.found, best), key=lambda trial: trial.penalised_cost)
            differences = moves.differences(whole, better.closed, other.closed, self.random)
            self._descent.begin(better, DescentOptions(whole, joint=differences))

    def _perturb(self, trials: Trials, trial: Trial) -> None:
        switching, tolerance, cost = self._restart.switching, self._restart.tolerance, trial.penalised_cost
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
        is_bearable = self._descent.jump(trials, closed, trial.result, cutoff, repairs, options)
        self._dead_ends.note(opened, is_bearable)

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
        scope = " in an area" if in_area else ""
        self.heuristic = f"restart{scope} from the grid as given"
        if from_guess or draw < SEARCH.dive_chance[in_area]:
            self.heuristic = "restart from the relaxation" if from_guess else f"diving{scope}"
            status = trials.status_in(self.guesses.pop()) if from_guess else moves.dive(trials, switching, best.result)
            closed = moves.towards(switching, status, random.uniform(*SEARCH.rounding_level))
            self._descend_from(trials, closed, best, SEARCH.ranking_noise)
        elif in_area and draw > SEARCH.area_reset_chance:
            self._restart.accepted = best
        else:
            self._descend_from(trials, switching.start, best, SEARCH.reset_noise)

    def _descend_from(self, trials: Trials, closed: Array, best: Trial, noise: float) -> None:
        restart, switching = self._restart, self._restart.switching
        if not switching.allows(closed):
            closed = moves.any_allowed(switching, self.random)
        changed = np.unique(switching.group[closed != best.closed])
        held = changed[self.random.random(len(changed)) < SEARCH.held_share].tolist() if restart.in_area else []
        options = DescentOptions(switching, noise, afresh=True, held=held, least=restart.least_gain)
        self._descent.jump(trials, closed, best.result, np.inf, SEARCH.restart_repairs[restart.in_area], options)
