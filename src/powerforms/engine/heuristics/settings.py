"""The tuning settings of the plan search. They decide how soon a good plan is found, never whether a plan is valid.

A "share" of a cost or a time is a fraction of it. A pair is the range of a random draw, unless it says otherwise.
"""

import attrs


@attrs.frozen(kw_only=True)
class SearchSettings:
    """The tuning settings of the heuristics, each with the reason for its value."""

    # --- What counts as cheaper, as shares of the cost ---
    # An action, or another local optimum, must save this share. Less is within a solve's tolerance.
    least_saving: float = 1e-6
    # Smaller gains than this are kept, but are no reason to search for longer.
    progress: float = 2e-5

    # --- When to stop (a problem's size is the number of its free integer variables, plus `least_size`) ---
    # This is added to the size because even a tiny problem needs a few restarts.
    least_size: int = 10
    # The search stops after this many solves without progress, per unit of size.
    patience: int = 60
    # A relaxation's new solution allows this many more solves per free integer, which is enough for a descent.
    solves_for_a_guess: int = 2
    # Only this many of those solutions are kept, since older ones come from weaker relaxations.
    waiting_guesses: int = 4

    # --- The scheduling weight of the search, where the bound has weight 1 ---
    # The weight falls after this many solves without progress per unit of size (usually, with few actions).
    full_weight_solves: tuple[int, int] = 10, 2
    # The weight stays in this range, so that neither the search nor the bound ever stops altogether.
    weight_range: tuple[float, float] = 0.05, 5.0
    # Where the saving and the gap both exceed this, a better plan is likelier than a better bound.
    wide_gap: float = 0.03
    # The later passes of an enumeration have a low weight, since they seldom find anything.
    rechecking_weight: float = 0.1
    # Finishing has a high weight, since the result waits for it.
    finishing_weight: float = 100

    # --- Time ---
    # The first solve gets this share, which leaves time for other integer values if the given ones are infeasible.
    first_solve_share: float = 0.8
    # Multistart seldom gains, so it gets only these shares (of the time limit, of the time so far).
    multistart_shares: tuple[float, float] = 0.03, 0.1
    # For that budget, a longer time limit counts as this many seconds.
    multistart_horizon: float = 600
    # A start is abandoned after this many seconds plus `start_solves`, since Ipopt may wander for a long time.
    start_seconds: float = 2.0
    # This is a multiple of the duration of the first solve.
    start_solves: float = 3
    # A task lasts (at least, at most) this long: enough to outweigh its communication overhead, but short enough to
    # share gains soon.
    task_seconds: tuple[float, float] = 0.4, 3.0
    # Slow solves stretch the minimum to the first number of solves, and extend the maximum by the second.
    task_solves: tuple[float, float] = 8, 2
    # Finishing takes this many solves per action (to try undoing it, to find its worth).
    finishing_solves: tuple[float, float] = 1.5, 3
    # Finishing takes this long for the communication overhead of its tasks.
    finishing_seconds: float = 0.3
    # Finishing must also wait this long for tasks that have already begun.
    wait_seconds: float = 1.5
    # It must also make this many solves that are as slow as the first.
    wait_solves: float = 5
    # At most this share of the time limit is reserved for those two.
    wait_share: float = 0.03
    # At most this share of the time limit is reserved for finishing in all.
    finishing_share: float = 0.15
    # An optional solve is made only if this many solves fit (in the remaining time, in the time limit).
    spare_solves: tuple[float, float] = 4, 20

    # --- Enumeration ---
    # Up to this many topologies are enumerated. A local search makes more solves than that before it stops.
    most_topologies: int = 400
    # Where the problem has integer variables of its own, up to this many assignments of all are enumerated.
    most_assignments: int = 1000
    # Those solves may have this many columns in all. On a large grid, dives find good plans sooner.
    most_columns: int = 300_000
    # With this many free groups or integers the list is too long, unless only one of them may change.
    most_choices: int = 40
    # Listing is abandoned after this time, since a list that is short enough takes less.
    listing_seconds: float = 1.0
    # A choice that appears this much more expensive than the best plan waits for the second pass.
    first_pass_margin: float = 0.05

    # --- Descent ---
    # The ranking of flips gets this log-normal noise, since the estimates are rough and descents should differ.
    ranking_noise: float = 0.7
    # A batch has one flip for this many groups. Flips that far apart hardly interact.
    groups_per_flip: int = 200
    # A thorough descent has batches this many times smaller, which hide fewer good flips.
    thorough_thinning: int = 4
    # A batch that raises the cost by less than this share is solved to the end, to see which of its flips save.
    batch_margin: float = 1e-3
    # A batch is accepted if its bad flips cost at most this share of its savings. Another solve would cost more.
    batch_waste: float = 0.2
    # After a solve that stopped early, a flip counts as bad if it loses this share of the worst loss. The duals of such
    # a solve do not show smaller losses.
    blamed_share: float = 0.05
    # A flip that has failed is solved again only once its estimated saving has grown by this factor.
    retry_growth: float = 1.3
    # Its estimate is then divided by this for the ranking.
    retry_discount: float = 4
    # After this many failures, a flip is tried with a probability of this number over its failures.
    free_failures: float = 1.5
    # A success multiplies a flip's count of failures by this.
    kept_failures: float = 0.3
    # A flip must save this share of the distance to the target. Smaller ones would take too many solves.
    target_share: float = 0.1

    # --- Lookahead ---
    # Lookahead is used under a limit of up to this many actions, where one poor action displaces a good one.
    few_actions: int = 10
    # This many flips are tried (at the first step, at later ones). The best may be ranked 30th.
    lookahead_flips: tuple[int, int] = 40, 32
    # Each worker completes this many first actions, since the best plan often starts with the second or third best.
    lookahead_starts: int = 3

    # --- Iterated local search ("the saving" is what switching has saved so far, which scales the rest) ---
    # Where the grid as given is infeasible, the saving is assumed to be this share of the cost.
    assumed_saving: float = 0.01
    # A gain of more than both these shares (of the cost, of the saving) earns a thorough descent.
    thorough_gain: tuple[float, float] = 1e-5, 0.002
    # Only this many perturbations follow the first descent, since restarts find more early on.
    first_perturbations: int = 4
    # This many steps are spent within areas for each step on the whole grid.
    area_effort: int = 5
    # This share of all steps starts from a relaxation's solutions. Later ones seldom differ much.
    guess_effort: float = 0.1
    # An area has this many groups, which is enough for a few meshes and few enough to search well.
    area_size: tuple[int, int] = 15, 45
    # A restart in an area makes only this many perturbations, since they seldom gain near the best plan.
    area_perturbations: tuple[int, int] = 2, 10
    # A local optimum this many flips from the best plan counts as unexplored.
    new_basin: int = 5
    # Such a local optimum gets this many perturbations after each gain.
    basin_patience: int = 10
    # It must be within this share of the saving from the best plan, since perturbations seldom make up for more.
    basin_margin: float = 0.07
    # A restart on the whole grid makes fewer perturbations than this, since its descent has had most of the gain.
    grid_perturbations: int = 10
    # The tolerance for going uphill is this share of the saving. It is drawn, since no one value suits all grids.
    tolerance: tuple[float, float] = 0.001, 0.05
    # Flips that save less than this share of the tolerance are left to the final descent.
    least_flip: float = 0.05
    # A restart in an area begins with a dive with this probability. There are no dives on the whole grid, as they are
    # slow and gain nothing on the cases of the record.
    dive_chance: float = 0.1
    # A restart in an area leaves the best plan with this probability, by a dive or for the topology as given.
    area_reset_chance: float = 0.8
    # A descent from the topology as given has this much noise, since nothing else makes it end elsewhere.
    reset_noise: float = 2.0
    # This share of the changes in an area is held at first. The descent would otherwise lead straight back.
    held_share: float = 0.5
    # A relaxed status is rounded at this level. It is not a probability, so no one level is right.
    rounding_level: tuple[float, float] = 0.2, 0.7
    # An area's result is widened to the grid if it is within this share of the saving from the best plan. The rest of
    # the grid may make up for that much.
    widening_margin: float = 0.02
    # A topology that costs this share more is abandoned, since no descent recovers from there.
    uphill_cutoff: float = 0.07
    # This many solves may be spent on making a perturbed topology feasible.
    repair_solves: int = 15
    # That is tried with only this probability, since a new perturbation is cheaper.
    repair_chance: float = 0.04
    # A restart gets this many solves to become feasible (on the grid, in an area, where it changes less).
    restart_repairs: tuple[int, int] = 90, 30
    # While there is no plan, and so nothing better to do, a descent gets this many solves per branch.
    feasibility_repairs: int = 10
    # With this probability, a step rounds the problem's other integers again. Each solve rounds them anyway.
    reround_chance: float = 0.15
    # This share of those integers is then free.
    reround_share: tuple[float, float] = 0.2, 1.0

    # --- Perturbations ---
    # At most this many perturbations are drawn to find one that is not a dead end.
    perturbation_draws: int = 8
    # An opening that was feasible in less than this share of its trials is tried more rarely.
    feasible_share: float = 0.35
    # Its probability is the ratio of its own share to that one, raised to this power.
    dead_end_power: float = 2
    # A perturbation changes how a bus is fed with this probability. The best way may be several uphill flips away.
    at_a_bus_chance: float = 0.6
    # It flips the links to this many neighbours. A single one is left to the descent.
    bus_neighbours: tuple[int, int] = 2, 5
    # This is subtracted from a bus's degree in its weight, since a bus with one branch has hardly a choice.
    leaf_discount: float = 0.9
    # A perturbation is centred with this probability on a promising flip that failed alone, but may succeed together
    # with its neighbours.
    failed_flip_chance: float = 0.3
    # A neighbourhood has this radius in branches. Branches further away hardly interact.
    radius: tuple[int, int] = 1, 4
    # Within this radius, an action may be undone to allow a flip that it forbids.
    series_radius: int = 2
    # The number of closings is drawn from these values. Closing seldom makes a topology infeasible.
    closings: tuple[int, ...] = (0, 0, 1, 2, 4)
    # The number of openings is drawn from these values, which are lower because opening often does.
    openings: tuple[int, ...] = (0, 0, 1, 1, 2)
    # Sensitivities are raised to this power, so that the few most sensitive places do not take every draw.
    weight_power: float = 0.75
    # Open branches have this many times the weight, since they are few and mark where switching matters.
    open_weight: float = 3

    # --- Dives ---
    # A relaxed status (below, above) these values counts as open or closed, since the solves are not exact.
    settled_status: tuple[float, float] = 0.02, 0.97
    # A round fixes this share of the fractional statuses, so that a dive takes few solves.
    dive_pace: tuple[float, float] = 0.15, 0.4
    # A dive rounds at this level. It is mostly below a half, since closing is the safer guess.
    dive_level: tuple[float, float] = 0.25, 0.6
    # The order of rounding gets this log-normal noise, so that dives differ.
    dive_noise: float = 0.3
    # A round that raises the cost by more than this share is tried in other ways.
    dive_rise: float = 0.005
    # A round that raises the cost by this share is abandoned.
    dive_cutoff: float = 0.05
    # The noise in rounding other integers is drawn from these values, from nearly greedy to nearly random.
    rounding_noise: tuple[float, ...] = (0.05, 0.3, 1.0)
    # A fraction below a level drawn up to this is rounded down first. Otherwise rounding up comes first, since more
    # equipment is seldom infeasible.
    round_down_below: float = 0.6
    # A relaxation's value that is this close to the next integer is rounded up to it.
    guess_round_up: float = 0.1
    # A dive from the current point frees this share of the integers.
    freed_share: tuple[float, float] = 0.05, 0.6
    # With this probability it frees all of them, to escape from a poor local optimum.
    free_dive_chance: float = 0.05
    # With this probability the search returns to the best point, which another worker may have found.
    diving_return_chance: float = 0.02
    # A dive's cutoff is this share above the best cost, since a quick solve may overstate a good point by that much.
    diving_margin: float = 1e-3

    # --- The preventive search that comes before corrective actions ---
    # The preventive search gets at most this share of the remaining time.
    preventive_share: float = 0.45
    # It also lasts no longer than this many first solves. Where those are quick, corrective actions are too.
    preventive_solves: float = 30
    # The first trust region with corrective actions is this share of each setpoint's range. A longer step has too many
    # actions to find.
    first_remedy_radius: float = 0.1

    # --- One topology for many periods ---
    # The reduced model has this many periods besides the peak: a high one, a low one and one between.
    typical_periods: int = 3
    # It is used from this many periods on. With fewer, it would hardly be quicker.
    many_periods: int = 10
    # It gets this many seconds for each second spent on all periods.
    reduced_model_effort: float = 3
    # Its topologies are solved if they are within this share of its best saving, which is about its error.
    reduced_model_margin: float = 0.2
    # This many of its topologies are kept to be solved for all periods.
    reduced_model_topologies: int = 30

    # --- Branch exchange ---
    # This many exchanges are solved around each good topology, whatever their estimate, which covers only losses.
    solved_exchanges: int = 12
    # An uphill move typically costs this share more. Good radial topologies lie about this close together.
    exchange_uphill: float = 0.003
    # A topology whose estimated losses are higher by this share is not solved.
    exchange_margin: float = 0.02
    # A perturbation makes this many exchanges. After more, little of the topology is left.
    random_exchanges: tuple[int, int] = 1, 7
    # A random rank is raised to this power, which favours the cheaper exchanges.
    exchange_bias: float = 1.5
    # A perturbation of up to this many exchanges is solved without a descent half of the time, since the objective need
    # not be the losses.
    unimproved_exchanges: int = 2
    # A downhill step draws among this many of the best exchanges, so that descents differ.
    ranked_exchanges: int = 30
    # With this probability the search returns to the best plan, so that uphill moves do not drift away.
    exchange_return_chance: float = 0.01
    # If some of the model's topologies are not radial, they are perturbed instead with this probability.
    meshed_chance: float = 0.5


SEARCH = SearchSettings()
