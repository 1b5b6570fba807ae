"""Small pieces of text that the summary and the report share."""

from collections.abc import Iterable, Iterator

Fact = tuple[str, str]  # a line of the summary: its label, which is empty on continuation lines, and its text


def number(value: float) -> str:
    """Format a number with two decimals from 100 upwards, and with six significant digits below."""
    if abs(value) >= 100:
        return f"{value:.2f}"
    return f"{round(value, 9) + 0.0:.6g}"  # adding zero turns -0.0 into 0.0


def counted(count: int, noun: str) -> str:
    """Return words such as "1 bus", "2 branches" or "1,200 contingencies"."""
    if count == 1:
        return f"1 {noun}"
    if noun.endswith(("s", "ch")):
        return f"{count:,} {noun}es"
    if noun.endswith("cy"):
        return f"{count:,} {noun[:-1]}ies"
    return f"{count:,} {noun}s"


def labelled(label: str, lines: Iterable[str]) -> Iterator[Fact]:
    """Yield the lines as facts, of which only the first carries the label."""
    for line in lines:
        yield label, line
        label = ""


def rows_left_out(count: int, shown: int, where: str = "") -> Iterator[Fact]:
    """Yield a line that counts the rows beyond those that are shown, if there are any."""
    if count > shown:
        yield "", f"and {count - shown} more{where}"
