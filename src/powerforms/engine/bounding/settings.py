"""The tuning settings of the bound. They decide how fast it rises, never whether it is valid.

A "share" of a range or a time is a fraction of it. "The gap" is the distance from the bound to the cutoff. The light
relaxation is the cone relaxation that is tried first, and the strong one adds semidefinite constraints.
"""

import attrs


@attrs.frozen(kw_only=True)
class BoundSettings:
    """The tuning settings of branch and reduce, each with the reason for its value."""

    # The cutoff lies this share of the target gap below the incumbent, so a bound at the cutoff is safely within it.
    cutoff_share: float = 0.9
    # Where shares of the time are allotted, a longer time limit, or none, counts as this many seconds.
    horizon: float = 3600

    # --- The scheduling weight of the bound, where the search has weight 1 ---
    # The weight is reduced if fewer solves per branch fit in the time limit, since the bound cannot then move much.
    solves_per_branch: int = 8
    # The weight never falls below this, so that the bound never stops altogether.
    min_weight: float = 0.1

    # --- What fits in the time ---
    # A semidefinite solve takes about as long as this many light solves, while its cliques are small.
    strong_cost: float = 5
    # This is the work of a light solve per branch, in units in which a clique of k buses takes k⁶. It was fitted to
    # solves of 57 to 2,869 buses.
    light_work: float = 7000
    # The duration of a solve grows with about this power of the number of states.
    state_power: float = 1.5
    # This many strong solves must fit to start a strong tree. A smaller tree does not catch up with the light one.
    strong_tree_solves: int = 100
    # With the integers fixed, this many strong solves must fit, which gives one bound and a little tightening.
    strong_root_solves: int = 3
    # This many contingency states are added at a time, since few bind and each one slows every solve.
    new_states: int = 2
    # States are added only if this many solves still fit with them, when there are integers to branch on.
    tree_state_solves: int = 800
    # This many solves must still fit when all integers are fixed.
    leaf_state_solves: int = 20
    # This many solves must still fit when states are added before any other phase.
    first_state_solves: int = 5
    # States are added before any other phase while the gap exceeds this share of the cost.
    wide_gap: float = 0.4
    # That ends after this many rounds with little gain. One would be too few, because the most expensive
    # contingencies may have the loosest relaxation.
    stalled_state_rounds: int = 3

    # --- Alternating tightening and branching ---
    # Short trials of these lengths come first, in case the tree is small.
    trial_seconds: tuple[float, ...] = (0.4, 1.5)
    # A trial runs only if this many solves fit in it.
    trial_solves: int = 25
    # A trial runs only if the remaining time is this many times its length.
    trials_left: int = 15
    # Each turn gives these shares of the remaining time to (tightening, branching). The first tree is short, and
    # serves to find pseudocosts and a better cutoff.
    turns: tuple[tuple[float, float], ...] = ((0.2, 0.08), (0.2, 1.0))
    # It is quicker to take this many leaves one by one than to tighten further and start a new tree.
    few_leaves: int = 8
    # The strong tree gets this share of the remaining time to catch up with the light one.
    strong_tree_share: float = 0.4
    # Its progress is checked this many times, so that a tree that is too slow is abandoned early.
    strong_tree_checks: int = 4
    # It counts as having caught up within this share of the light tree's gap, because its bound rises faster.
    caught_up: float = 0.5

    # --- Branch and bound ---
    # A task gets as many nodes as can each be solved once in this many seconds.
    node_seconds: float = 0.15
    # A task lasts this long, which outweighs its communication overhead and stays close to the best-first order.
    branching_seconds: float = 0.4
    # A task lasts only this long while there are too few nodes for all workers.
    ramp_up_seconds: float = 0.05
    # The best node goes to the heuristics once in this many batches, since it changes little between batches.
    guess_every: int = 10
    # Branching has stalled if its second half closed less than this share of the gap. It will not close the rest.
    stalled: float = 0.03
    # That is judged only after this many (solves per integer column, batches), which the pseudocosts need to settle.
    stalled_after: tuple[int, int] = 10, 4

    # --- Branching on a single action ---
    # Tightening first gets this share of the remaining time. It is a cheaper way to find lines that cannot open.
    action_tightening_share: float = 0.04
    # That tightening is also limited to the time of this many solves per free line.
    action_tightening_solves: float = 0.125
    # This many solves per free line must fit. It is below 1 because many actions are discarded together.
    action_solves: float = 0.5
    # This many solves per free line must fit to use the strong relaxation, which discards more at once.
    strong_action_solves: float = 0.1
    # This many actions per worker are split off between two solves of the remaining ones.
    actions_per_worker: int = 6
    # A first bound is accurate to this share of the cutoff. An action that is not discarded is solved again anyway.
    rough_precision: float = 1e-3

    # --- Branching on regions ---
    # With more actions than this, there are too many ways to divide them among the regions.
    few_actions: int = 5
    # This many strong solves must fit in the remaining time. Fewer would leave the regions too large.
    region_solves: int = 60
    # Ordinary branching is quicker if fixing all lines gains the light relaxation this share of the strong one's gain.
    light_gain: float = 0.3
    # Within this share of the remaining time, the method must exceed the bound of ordinary branching.
    region_trial: float = 0.25
    # A neighbourhood of this many columns finds most lines that cannot open, in a third of the time.
    region_probing_columns: int = 400
    # At most these shares of the remaining time go to (tightening every line, the usual tightening).
    region_tightening_shares: tuple[float, float] = 0.2, 0.1
    # With more actions than this in a branch's region, finding its worst detour takes too many paths.
    detour_actions: int = 3
    # This many paths are tried from each end of a branch. With three actions, nearly all branches need fewer.
    detour_paths: int = 100
    # A line counts for this share of the mean use, even if the relaxed solution does not switch it.
    least_use: float = 0.1

    # --- Rounds of tightening ---
    # A round lasts this many seconds plus the time of `round_solves` solves, to outweigh rebuilding the model.
    round_seconds: float = 0.5
    round_solves: int = 4
    # This many rounds must fit in the time limit, since each round builds on the one before.
    least_rounds: int = 4
    # Time for this many solves is reserved for the bound after a round, (when it is planned, at its deadline).
    reserved_solves: tuple[float, float] = 2, 1.5
    # A task lasts at least this long, which outweighs its communication overhead.
    probing_seconds: float = 0.15
    # A round has at most this many tasks per worker, which is enough for the workers to finish together.
    tasks_per_worker: int = 8
    # The ranges must narrow by this share to make up for discarding the tree.
    worth_a_new_tree: float = 0.04
    # A round that closes this share of the gap earns another round, even past the allotted time.
    rising: float = 0.05
    # The public `tighten` ends when a round narrows the ranges by less than this, as the next would give less still.
    last_round: float = 0.005
    # A limit is computed to this share of its range. Further digits do not move the bound.
    limit_precision: float = 0.005
    # For that precision, a wider range counts as this wide, since its limit may move far.
    precise_below: float = 0.1
    # A limit is worth a solve only if it can move by this share of its range.
    least_move: float = 0.02
    # The guess of a ratio's new limit weights (the extreme seen, the current limit). The former is usually nearer.
    ratio_guess: tuple[float, float] = 0.7, 0.3

    # --- Which limits to tighten (an expected reduction is a share of a range) ---
    # Neighbourhoods have this many columns. Each size costs about three times the one before.
    neighbourhoods: tuple[int, ...] = (120, 400, 1000)
    # A neighbourhood is used only if the whole model is this many times larger. Otherwise it saves little time.
    neighbourhood_gain: float = 2.5
    # A neighbourhood takes this many times the whole model's time per column, because each has to be set up.
    neighbourhood_cost: float = 1.5
    # A probe takes this share of the time of a root solve, since it needs fewer digits.
    probe_cost: float = 0.8
    # The initial expected reduction is high, so that each limit is tried once.
    first_reduction: float = 0.2
    # A smaller expected reduction than this is not worth a solve.
    least_reduction: float = 0.01
    # A repeated probe is expected to give this share of its last reduction, until other limits have moved.
    repeat_reduction: float = 0.2
    # The expectation then recovers by this share of the other limits' reduction.
    recovery: float = 0.25
    # A probe on a small model multiplies the expected reduction on the larger ones by this.
    fading: float = 0.9
    # Earlier rounds keep this weight in the record of achieved against expected reductions, as the ranges change.
    record_memory: float = 0.7
    # With this weight, one result of the size of `first_reduction` counts as much as the prior.
    answer_weight: float = 5
    # The earlier estimate of a solve's duration counts as this many measurements.
    timing_prior: int = 3
    # Earlier relaxation errors keep this weight, because the error moves around the grid as limits narrow.
    error_memory: float = 0.5
    # Each branch gets this share of the mean error on top of its own, so that none is left out.
    error_everywhere: float = 0.05
    # Each branch also gets this share of the error at its two buses.
    error_nearby: float = 0.1
    # These are the weights of (a ratio, a voltage, a status). An angle gains most, and has weight 1.
    weights: tuple[float, float, float] = 0.5, 0.3, 0.5
    # Requests may fill this multiple of a round's time, since many turn out to need no solve.
    overfill: float = 1.3

    # --- Cutting planes ---
    # A round of cuts has stalled if it adds less than this share of the value, which is the solver's tolerance.
    cuts_stalled: float = 2e-6


BOUND = BoundSettings()
