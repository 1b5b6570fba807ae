"""What to do about a note or a line of the summary, in the words of each front end."""

from typing import Literal

from powerforms.basics.notes import code_of

FrontEnd = Literal["python", "command line", "report"]

# By the code of a note, or by the subject of a line in the summary.
_ADVICE: dict[str, dict[FrontEnd, str]] = {
    "out_of_service": {
        "python": 'Pass closable="all" to let a plan close such branches.',
        "command line": "Add --closable all to let a plan close such branches.",
        "report": "A plan may close such branches only if they are declared closable.",
    },
    "couplers_closed": {
        "python": "A plan may open those that you name in switchable=.",
        "command line": "A plan may open those that you name with --switchable.",
        "report": "A plan may open them only if they are declared switchable.",
    },
    "beyond_short_term": {
        "python": "The argument short_term_factor sets that limit.",
        "command line": "The option --short-term-factor sets that limit.",
    },
    "splittable_stations": {
        "python": 'Pass splittable="all" to OTS to try that.',
        "command line": "Run ots --splittable all to try that.",
    },
    "new_bridges": {
        "python": 'Pass security="meshed" to avoid that.',
        "command line": "Add --security meshed to avoid that.",
    },
}


def with_advice(text: str, front_end: FrontEnd, subject: str | None = None) -> str:
    """Return the text, followed by the front end's advice if it has any. The subject of a note is its code."""
    advice = _ADVICE.get(subject or code_of(text), {}).get(front_end)
    return f"{text} {advice}" if advice else text
