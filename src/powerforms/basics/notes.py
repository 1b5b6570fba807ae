"""Notes: sentences for people, each with a code for programs.

The text of a note may change from one release to the next, so no logic may depend on it. It also names no flag and no
keyword of one front end. Each front end adds its own advice by the code: see `results.advice`.
"""

from collections.abc import Iterable

OTHER = "other"

# The reference page docs/results.md lists these. A released code keeps its name and its meaning.
CODES = {
    # How the run ended.
    "out_of_time": "The time or work limit ran out before a part of the work was finished",
    "no_point_found": "The local solver found no feasible point. That does not prove that there is none",
    "unbounded": "The objective seems to have no lower limit",
    "unsettled": "The secure dispatch was stopped before it had converged, so its cost may fall further",
    "task_failed": "A task failed, and the run went on without it",
    "solver_changed": "Another solver was used than the one that was asked for",
    "start_rejected": "The plan given as a start could not be used",
    "no_effect": "An option, an argument or a hook was given that has no effect",
    # The bound.
    "bound_dropped": "A bound or a proof of infeasibility was discarded, because a verified plan contradicts it",
    "bound_unchecked": "The bound could not be checked against the plan",
    "bound_restricted": "The bound holds only under a heuristic restriction",
    "no_bound": "No bound on the cost can be proven for this problem",
    "cutoff": "No plan is cheaper than the cutoff of the bounds that were given",
    "model_infeasible": "An approximate or restricted model is infeasible, which proves nothing about the AC problem",
    "no_ac_cost": "The topology of a convex model could not be priced in AC",
    # The grid as given.
    "default_costs": "The source has no costs, so a default price is used",
    "angle_limits_assumed": "Branches without angle limits were given default ones",
    "negative_resistance": "Some branches have a negative resistance, and so can produce power",
    "no_power_flow": "The grid has no power flow at its own setpoints",
    "given_breaks_limits": "The grid as given breaks its limits, and the saving is measured from it all the same",
    "out_of_service": "Branches that are out of service were not offered to the plan",
    "couplers_closed": "Switches between buses were kept closed, and no radial plan was found",
    "islands": "A status that the problem fixes splits the grid into islands",
    "left_out": 'Some taps, shunts or stations are not included in "all"',
    # Contingencies.
    "contingencies_checked": "How many contingencies were checked, and by which rules",
    "no_contingencies": "There is no contingency to check",
    "contingencies_skipped": "Some contingencies were skipped, for the reason that the note gives",
    "skipped_violated": "A skipped contingency breaks a limit, or is worse with the plan than without it",
    "unrated_branches": "Some or all branches have no rating after a contingency, so their loading was not checked",
    "limits_unchecked": "Some of a plan's own limits could not be checked",
    "no_baseline": "The grid as given has no AC-OPF solution against which to measure security",
    "secure_dispatch_exists": "The diagnosis found a secure dispatch that the solve had missed",
    "beyond_short_term": "Some contingencies break the short-term limits, which leaves no time for a corrective action",
    # Switching steps.
    "steps": "An assumption behind the table of switching steps",
    "steps_redispatch_first": "The grid must be redispatched before the first step",
    "steps_voltage": "A voltage is beyond its normal limits just after a step",
    OTHER: "Any other note. A later release may give it a code of its own",
}


class Note(str):
    """A sentence about a result, with a code that a program can test.

    Parameters
    ----------
    text : str
        The sentence. A note compares and hashes as this text.
    code : str, default "other"
        What kind of note it is. The manual's page on results lists the codes.

    Examples
    --------
    >>> note = Note("The time limit ran out.", "out_of_time")
    >>> note.code
    'out_of_time'
    >>> note == "The time limit ran out."
    True
    """

    code: str

    def __new__(cls, text: str, code: str = OTHER) -> "Note":
        """Create the string and attach its code."""
        note = super().__new__(cls, text)
        note.code = code
        return note


def code_of(note: str) -> str:
    """Return the code of a note, or "other" for a plain string."""
    return note.code if isinstance(note, Note) else OTHER


def as_notes(texts: Iterable[str], code: str = OTHER) -> list[str]:
    """Return the texts as notes. Those that have no code of their own get `code`."""
    return [Note(text, code if code_of(text) == OTHER else code_of(text)) for text in texts]


def with_code(notes: Iterable[str], *codes: str) -> list[str]:
    """Return the notes that have any of these codes."""
    _check_known(codes)
    return [note for note in notes if code_of(note) in codes]


def without_code(notes: Iterable[str], *codes: str) -> list[str]:
    """Return the notes that have none of these codes."""
    _check_known(codes)
    return [note for note in notes if code_of(note) not in codes]


def _check_known(codes: Iterable[str]) -> None:
    """Raise an error for a misspelt code, which would otherwise match nothing."""
    for code in codes:
        if code not in CODES:
            raise ValueError(f"{code!r} is not the code of a note")
