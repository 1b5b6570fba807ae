"""Notes on the elements that `taps="all"`, `shunts="all"` and `splittable="all"` leave out."""

from collections import defaultdict
from collections.abc import Mapping

from powerforms.basics.notes import as_notes
from powerforms.errors import some

Id = int | str

_MOST_IDS = 40  # named in one note
_MOST_REASONS = 10  # that get a note of their own


def left_out_notes(heading: str, option: str, reasons: Mapping[Id, str]) -> list[str]:
    """Return one note for each reason, with the elements that it applies to. The most common reason comes first.

    Each note starts with `heading`. `reasons` has a clause such as "it has no steps" for each id.
    """
    groups = defaultdict(list)
    for label, reason in reasons.items():
        groups[reason].append(label)
    ranked = sorted(groups.items(), key=lambda group: -len(group[1]))
    notes = []
    for reason, ids in ranked[:_MOST_REASONS]:
        lead_in = "The reason is that" if len(ids) == 1 else "The reason for each is that"
        notes.append(f"{heading}: {some(ids, _MOST_IDS)}. {lead_in} {reason}.")
    if rest := [label for _, ids in ranked[_MOST_REASONS:] for label in ids]:
        notes.append(f"{heading}: {some(rest, _MOST_IDS)}. Their reasons differ; name one in {option} to learn it.")
    return as_notes(notes, "left_out")
