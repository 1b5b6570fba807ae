"""Notes from a reader that matter only to some studies, such as ramp rates that only a schedule would need."""

from collections.abc import Iterable
from typing import Literal

import attrs

Topic = Literal["periods", "commitment", "outages", "taps", "shunts", "splits", "switching"]

EARLIER_LEVERS = (
    "These elements hold what the levers of an earlier plan inject, and stay fixed. The same lever would inject on top "
    "of them, unless its `given` is the setting of that plan"
)


@attrs.frozen
class Caveat:
    """A note on data that the source states and that is not used, or is only approximated.

    A note that concerns every study belongs in `Network.notes`. A caveat is shown only with the results of studies
    that involve its `topic`, so that an OPF of one snapshot does not warn of shutdown costs.
    """

    topic: Topic
    text: str


def notes_on(caveats: Iterable[Caveat], topics: Iterable[Topic]) -> list[str]:
    """Return the text of each caveat that concerns one of the topics, without repeating any."""
    wanted = set(topics)
    return list(dict.fromkeys(caveat.text for caveat in caveats if caveat.topic in wanted))
