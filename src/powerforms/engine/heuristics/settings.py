"""Every tuning number of the plan search. They decide how soon a good plan is found, never whether a plan is valid.

A "share" of a cost or a time is a fraction of it. A pair is the range of a random draw, unless it says otherwise.
"""

import attrs


@attrs.frozen(kw_only=True)
class SearchSettings:
    # What counts as cheaper, as shares of the cost
    least_saving: float = 1e-6  # of an action, or of another local optimum: less is within a solve's tolerance
    progress: float = 2e-5  # smaller gains are kept, but are no reason to search for longer

    # When to stop. The size of a problem is the number of its free integer variables, plus `least_size`.
    least_size: int = 10  # even a tiny problem needs a few restarts
    patience: int = 60  # solves without progress, for each unit of size
    solves_for_a_guess: int = 2  # for each free integer: a relaxation's new solution revives the search for a descent
    waiting_guesses: int = 4  # older ones come from weaker relaxations

    # The search's claim on the workers, against the bound's 1
    # For each unit of size; after so many without progress, the claim falls. The second is for few actions.
    full_claim_solves: tuple[int, int] = 10, 2
    claim_range: tuple[float, float] = 0.05, 5.0  # neither side ever stops altogether
    wide_gap: float = 0.03  # where saving and gap both exceed this, a better plan is likelier than a better bound
    rechecking_claim: float = 0.1  # the later passes of an enumeration seldom find anything
    finishing_claim: float = 100  # the result waits for it

    # Time
    first_solve_share: float = 0.8  # leaves time for other integer values, should the given ones be infeasible
    multistart_shares: tuple[float, float] = 0.03, 0.1  # of the limit, and of the time so far: it seldom pays
    multistart_horizon: float = 600  # seconds that stand for a longer limit there
    start_seconds: float = 2.0  # a start is given up after this and `start_solves`, as Ipopt may wander for long
    start_solves: float = 3  # in multiples of the first solve
    task_seconds: tuple[float, float] = 0.4, 3.0  # long enough to outweigh its transport, short enough to share gains
    task_solves: tuple[float, float] = 8, 2  # slow solves stretch those two: to so many solves, and by so many
    finishing_solves: tuple[float, float] = 1.5, 3  # for each action: to try undoing it, and to find its worth
    finishing_seconds: float = 0.3  # for the transport of its tasks
    wait_seconds: float = 1.5  # finishing must also wait for tasks that have begun,
    wait_solves: float = 5  # and make a few solves as long as the first,
    wait_share: float = 0.03  # but no more of the time limit is kept for that,
    finishing_share: float = 0.15  # and no more in all
    spare_solves: tuple[float, float] = 4, 20  # that must fit the time left, and the limit, to afford an optional one

    # Enumeration
    most_topologies: int = 400  # a local search makes more solves than this before it loses patience
    most_assignments: int = 1000  # of all integer variables, likewise, where the problem has some of its own
    most_columns: int = 300_000  # in all those solves together: on a large grid, dives find good plans sooner
    most_choices: int = 40  # with more free groups or integers the list is too long, unless only one may change
    listing_seconds: float = 1.0  # a list that is short enough takes less
    first_pass_margin: float = 0.05  # what looks this much dearer than the best plan waits for the second pass

    # Descent
    ranking_noise: float = 0.7  # log-normal, since the estimates are rough and descents should differ
    groups_a_flip: int = 200  # a batch has one flip for so many groups: flips that far apart hardly interact
    thorough_thinning: int = 4  # a thorough descent has smaller batches, which hide fewer good flips
    batch_margin: float = 1e-3  # a batch that is dearer by less is solved to the end, to see which flips pay
    batch_waste: float = 0.2  # of its savings, its bad flips may cost so much: another solve would cost more
    blamed_share: float = 0.05  # of the worst loss; the prices of a solve that gave up show no smaller ones
    retry_growth: float = 1.3  # a flip that has failed must be estimated this much higher to get another solve,
    retry_discount: float = 4  # and then ranks this much lower
    free_failures: float = 1.5  # beyond so many, a flip is tried with a chance of this over its failures
    kept_failures: float = 0.3  # the share of them that a success leaves
    target_share: float = 0.1  # flips that save less of the way to the target would take too many solves

    # Lookahead
    few_actions: int = 10  # under such a limit, one poor action takes the place of a good one
    lookahead_flips: tuple[int, int] = 40, 32  # tried at the first step and at later ones; the best may rank 30th
    lookahead_beginnings: int = 3  # for each worker: the best plan often begins with the second or third best action

    # Iterated local search. "The saving" is what switching has saved so far, which scales the rest.
    assumed_saving: float = 0.01  # of the cost, where the grid as given is infeasible
    thorough_gain: tuple[float, float] = 1e-5, 0.002  # of the cost and of the saving: so much earns a thorough descent
    first_perturbations: int = 4  # after the first descent; few, as restarts find more early on
    area_effort: int = 5  # steps within areas, for each on the whole grid
    guess_effort: float = 0.1  # of all steps, from a relaxation's solutions: later ones seldom differ much
    area_size: tuple[int, int] = 15, 45  # groups: enough for a few meshes, few enough to search well
    area_perturbations: tuple[int, int] = 2, 10  # few, since near the best plan they seldom pay
    new_basin: int = 5  # a local optimum so many flips from the best plan is unexplored,
    basin_patience: int = 10  # and gets so many perturbations after each gain
    basin_margin: float = 0.07  # of the saving: they seldom make up for more
    grid_perturbations: int = 10  # at most, since the descent before them has had most of the gain
    tolerance: tuple[float, float] = 0.001, 0.05  # of the saving, for going uphill; drawn, as no one value suits all
    least_flip: float = 0.05  # of the tolerance: smaller gains are left to the final descent
    dive_chance: tuple[float, float] = 0.7, 0.1  # on the grid and in an area, where a dive mostly leads back
    area_reset_chance: float = 0.8  # of leaving the best plan, by a dive or for the topology as given
    reset_noise: float = 2.0  # from the topology as given, only noise makes a descent end elsewhere
    held_share: float = 0.5  # of the changes in an area: the descent would otherwise lead straight back
    rounding_level: tuple[float, float] = 0.2, 0.7  # a relaxed status is no probability, so no one level is right
    widening_margin: float = 0.02  # of the saving: the rest of the grid may make up for so much
    uphill_cutoff: float = 0.07  # of the cost: no descent comes back from a dearer topology
    repair_solves: int = 15  # for making a perturbed topology feasible,
    repair_chance: float = 0.04  # which is seldom tried, as a new perturbation is cheaper
    restart_repairs: tuple[int, int] = 90, 30  # on the grid and in an area, where a restart changes less
    feasibility_repairs: int = 10  # for each branch, while there is no plan and so nothing better to do
    reround_chance: float = 0.15  # of a step going to the problem's other integers, which each solve rounds anyway
    reround_share: tuple[float, float] = 0.2, 1.0  # of those, that are then free

    # Perturbations
    perturbation_draws: int = 8  # at most, for one that is no dead end
    bearable_share: float = 0.35  # an opening that was feasible less often is tried more rarely,
    dead_end_power: float = 2  # by this power of the ratio
    at_a_bus_chance: float = 0.6  # the best way to feed a bus may lie several uphill flips away
    bus_neighbours: tuple[int, int] = 2, 5  # a single one is the descent's business
    leaf_discount: float = 0.9  # off a bus's degree: with one branch it has hardly a choice
    failed_flip_chance: float = 0.3  # of centring on a flip that should pay, and may with its neighbours
    radius: tuple[int, int] = 1, 4  # in branches: further ones hardly interact
    series_radius: int = 2  # likewise, for an action that may give way to one that it forbids
    closings: tuple[int, ...] = (0, 0, 1, 2, 4)  # drawn from these; closing seldom makes a topology infeasible,
    openings: tuple[int, ...] = (0, 0, 1, 1, 2)  # and opening often does
    weight_power: float = 0.75  # below 1, so that the few most sensitive places do not take every draw
    open_weight: float = 3  # open branches are few, and mark where switching matters

    # Dives
    settled_status: tuple[float, float] = 0.02, 0.97  # beyond these it is open or closed: the solves are rough
    dive_pace: tuple[float, float] = 0.15, 0.4  # the share that a round fixes, so that a dive takes few solves
    dive_level: tuple[float, float] = 0.25, 0.6  # mostly below a half, as closing is the safer guess
    dive_noise: float = 0.3  # log-normal, so that dives differ
    dive_rise: float = 0.005  # of the cost: a round that adds more is tried in other ways,
    dive_cutoff: float = 0.05  # and one that adds this much is given up
    rounding_noise: tuple[float, ...] = (0.05, 0.3, 1.0)  # drawn from these: from nearly greedy to nearly random
    round_down_below: float = 0.6  # at most; rounding up comes first otherwise, as more equipment is seldom infeasible
    guess_round_up: float = 0.1  # a relaxation's value this near the next whole number counts as that
    freed_share: tuple[float, float] = 0.05, 0.6  # of the integers, for a dive from the current point
    free_dive_chance: float = 0.05  # of keeping none, to get away from a poor local optimum
    diving_return_chance: float = 0.02  # of going back to the best point, which another worker may have found
    diving_margin: float = 1e-3  # of the cost: a rough solve may overstate a good point by so much

    # Without remedies first
    preventive_share: float = 0.45  # of the time left, at most,
    preventive_solves: float = 30  # and no longer than so many first solves: where those are quick, so are remedies
    first_remedy_radius: float = 0.1  # of each setpoint's range: a longer step has too many remedies to find

    # One topology for many periods
    typical_periods: int = 3  # in the stand-in, beside the peak: a high one, a low one and one between
    many_periods: int = 10  # with fewer, it would be hardly quicker
    stand_in_effort: float = 3  # its seconds, for each on all periods
    stand_in_margin: float = 0.2  # of its best saving: about how wrong it is
    stand_in_topologies: int = 30  # that wait to be solved for all periods

    # Branch exchange
    solved_exchanges: int = 12  # around each good topology, whatever the estimate says: it knows only the losses
    exchange_uphill: float = 0.003  # of the cost; good radial topologies lie about this close together
    exchange_margin: float = 0.02  # a topology with so much more estimated loss is not solved
    random_exchanges: tuple[int, int] = 1, 7  # in a perturbation; after more, little of the topology is left
    exchange_bias: float = 1.5  # the power that favours the cheaper exchanges in those
    unimproved_exchanges: int = 2  # so few are solved as they are half of the time: losses need not be what counts
    ranked_exchanges: int = 30  # among which a step downhill draws, so that descents differ
    exchange_return_chance: float = 0.01  # of going back to the best plan, so that uphill moves do not drift off
    meshed_chance: float = 0.5  # of perturbing the model's other topologies instead, if some are not radial


SEARCH = SearchSettings()
