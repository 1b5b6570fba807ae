"""Every tuning number of the bound. They decide how fast it rises, never whether it holds.

A "share" of a range or a time is a fraction of it. "The gap" is the distance from the bound to the cutoff.
"""

import attrs


@attrs.frozen(kw_only=True)
class BoundSettings:
    cutoff_share: float = 0.9  # of the wanted gap, below the best plan: a bound at the cutoff is then safely within it
    horizon: float = 3600  # seconds that stand for no time limit, where shares of the time are dealt out

    # The bound's claim on the workers, against the search's 1
    solves_a_branch: int = 8  # with fewer in the time limit, the bound cannot move much
    least_claim: float = 0.1  # so that it never stops altogether

    # What can be afforded
    strong_cost: float = 5  # about how many light solves a semidefinite one takes, while its cliques are small
    # The work of a light solve for each branch, in units in which a clique of k buses takes k⁶.
    light_work: float = 7000  # fitted to solves of 57 to 2,869 buses
    state_power: float = 1.5  # a solve's time grows with about this power of the number of states
    strong_tree_solves: int = 100  # that must fit the time left: a smaller tree does not catch up with the light one
    strong_root_solves: int = 3  # likewise, for one bound and a little tightening
    new_states: int = 2  # outages that get a state at a time, since few bind and each slows every solve
    tree_state_solves: int = 800  # that must still fit the time with them, if there are integers to branch on,
    leaf_state_solves: int = 20  # and if there are none
    first_state_solves: int = 5  # and before all else,
    wide_gap: float = 0.4  # while the gap is more than this share of the cost,
    vain_state_rounds: int = 3  # and until so many rounds have gained little: the dearest outages may be the loosest

    # Tightening and branching in turn
    trial_seconds: tuple[float, ...] = (0.4, 1.5)  # short tries first, in case the tree is small
    trial_solves: int = 25  # that must fit such a try,
    trials_left: int = 15  # and so many tries the time left
    # Of the time left, (tightening, branching). The first tree is short: it yields pseudocosts and a better cutoff.
    turns: tuple[tuple[float, float], ...] = ((0.2, 0.08), (0.2, 1.0))
    few_leaves: int = 8  # it is quicker to take so many one by one than to tighten further for a new tree
    strong_tree_share: float = 0.4  # of the time left, for the strong tree to catch up with the light one,
    strong_tree_checks: int = 4  # in parts, so that one which is too slow ends early
    caught_up: float = 0.5  # it may be behind by this share of the light one's gap, as it rises faster

    # Branch and bound
    node_seconds: float = 0.15  # a task gets as many nodes as are solved once in this time
    branching_seconds: float = 0.4  # a task's length: it outweighs its transport, and keeps near the best-first order
    ramp_up_seconds: float = 0.05  # likewise, while there are too few nodes for all workers
    guess_every: int = 10  # batches of tasks; the best node changes little from one to the next
    stalled: float = 0.03  # of the gap: if the later half of branching has closed less, it will not close the rest
    stalled_after: tuple[int, int] = 10, 4  # solves for each integer column, and batches: pseudocosts need as many

    # Branching on the one action
    action_tightening_share: float = 0.04  # of the time left, first: it finds lines that cannot open more cheaply,
    action_tightening_solves: float = 0.125  # but gets no more than so many solves for each free line
    action_solves: float = 0.5  # for each free line, that must fit the time: many are discarded together
    strong_action_solves: float = 0.1  # likewise with the strong relaxation, which discards more
    actions_a_worker: int = 6  # that are split off between two solves of the rest
    rough_precision: float = 1e-3  # of the cutoff; an action that is not discarded is solved again anyway

    # Branching on regions
    few_actions: int = 5  # with more, there are too many ways to share them out
    region_solves: int = 60  # strong ones that must fit the time left: fewer leave the regions too large
    light_gain: float = 0.3  # of the strong one's, from fixing all lines: with more, the usual tree is the quicker
    region_trial: float = 0.25  # of the time left, in which it must pass the bound of the usual tree
    region_probing_columns: int = 400  # a neighbourhood finds most lines that cannot open, in a third of the time
    region_tightening_shares: tuple[float, float] = 0.2, 0.1  # of the time left, at most: for every line, then as usual
    detour_actions: int = 3  # in a branch's region: with more, its worst detour takes too many paths to find
    detour_paths: int = 100  # that are tried for each end of a branch: with three actions, nearly all need fewer
    least_use: float = 0.1  # of the mean, that a line counts for even if the relaxation leaves it alone

    # Rounds of tightening
    round_seconds: float = 0.5  # a round takes this and `round_solves`, to outweigh building the model anew
    round_solves: int = 4
    least_rounds: int = 4  # that must fit the time limit, since a round builds on the one before
    reserved_solves: tuple[float, float] = 2, 1.5  # kept at a round's plan and at its deadline, for its bound
    probing_seconds: float = 0.15  # a task's least length, which outweighs its transport
    tasks_a_worker: int = 8  # at most in a round: enough for the workers to end together
    worth_a_new_tree: float = 0.04  # the share by which the ranges must narrow to make up for the tree that is lost
    rising: float = 0.05  # of the gap: a round that closes so much earns another beyond its time
    last_round: float = 0.005  # `tighten` ends when a round narrows the ranges by less, as the next gives less still
    limit_precision: float = 0.005  # of its range: further digits of a limit do not move the bound
    precise_below: float = 0.1  # a wider range counts as this, since its limit may move far
    least_move: float = 0.02  # of its range, that a limit must be able to move to be worth a solve
    ratio_guess: tuple[float, float] = 0.7, 0.3  # weights of the extreme seen, which is nearer, and of the known limit

    # Which limits to tighten. An expected reduction is a share of a range.
    neighbourhoods: tuple[int, ...] = (120, 400, 1000)  # columns; each costs about three times the one before
    neighbourhood_gain: float = 2.5  # the whole model must be so much larger, or it is hardly slower
    neighbourhood_cost: float = 1.5  # a column's time there, against the whole model's: each has to be set up
    probe_cost: float = 0.8  # of a root solve, since it needs fewer digits
    first_reduction: float = 0.2  # high, so that each limit is tried once
    least_reduction: float = 0.01  # less does not pay for a solve
    repeat_reduction: float = 0.2  # of its last one: a limit gives little more until others have moved,
    recovery: float = 0.25  # and then this share of what they have
    fading: float = 0.9  # what a small model's answer leaves of the expectation from the larger ones
    record_memory: float = 0.7  # the weight of earlier rounds in how well expectations have held, as ranges change
    answer_weight: float = 5  # so that one answer of the first expected size weighs as much as the prior
    timing_prior: int = 3  # solves that the earlier estimate of a solve's time is worth
    error_memory: float = 0.5  # the weight of earlier errors: the error moves about as limits narrow
    error_everywhere: float = 0.05  # of the mean error, a branch gets beside its own, so that none is left out,
    error_nearby: float = 0.1  # and so much of that at its two buses
    weights: tuple[float, float, float] = 0.5, 0.3, 0.5  # of a ratio, a voltage and a status: an angle's 1 gives most
    overfill: float = 1.3  # of a round's time, since many requests turn out to need no solve

    cuts_stalled: float = 2e-6  # of the value: a round of cuts that adds less is within the solver's tolerance


BOUND = BoundSettings()
