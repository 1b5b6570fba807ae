"""Turn the statements of a MATPOWER `.m` file into its fields."""

import re
from typing import Any

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.formats.matpower import arithmetic
from powerforms.formats.matpower.columns import COLUMNS, CONSTANTS, INDEX_FUNCTIONS
from powerforms.formats.matpower.fields import matters
from powerforms.formats.matpower.text import JOIN, STRING, Statement, Table, first_strings, read_table, statements

_NAME = re.compile(r"[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+", re.ASCII)
_ASSIGNS = re.compile(r"(?<![<>~!=])=(?!=)")
_HARMLESS = re.compile(r"(?:end|endfunction|clc|format(?: \w+)?|(?:disp|fprintf|warning) ?\([$\d ,]*\))")
_REACHES_OUT = re.compile(r"\b(?:eval|evalc|evalin|assignin|feval|run|load)\b")
_OPENERS = ("for", "parfor", "while", "switch", "try")
_KEYWORD = re.compile(
    rf"(if|elseif|else|end(?:if|for|while|switch|_try_catch)?|{'|'.join(_OPENERS)})\b\s*(.*)", re.DOTALL
)
_UNKNOWN = object()
_MAX_COMPUTED = 1000  # each may touch a whole table


def read_fields(source: str, name: str) -> dict[str, Any]:
    """Return the case's fields: a `Table` for numbers, a `str` for text, and a `list` for a cell array."""
    return _Workspace(name).run(source)


class _Workspace:
    def __init__(self, file: str) -> None:
        self.file = file
        self.prefix: str | None = None  # "mpc.", or "" in a version 1 file, which returns separate tables
        self.outputs: list[str] = []
        self.values: dict[str, Any] = {}
        self.computed = 0
        self.name_lists: dict[str, int] = {}  # the line of each
        self.blocks: list[str] = []  # for each open `if`: whether its present branch is "taken", "pending" or "over"

    def run(self, source: str) -> dict[str, Any]:
        for statement in statements(source, self.file):
            if self._is_passed_over(statement):
                continue
            is_header = re.match(r"function\b", statement.text)
            if statement.text == "return" or (is_header and self.prefix is not None):
                break
            if is_header:
                self.outputs = _NAME.findall(statement.text[len("function") :].rpartition("=")[0])
                self.prefix = "" if len(self.outputs) > 1 else f"{self.outputs[0]}." if self.outputs else None
            else:
                self._apply(statement)
        else:
            if self.blocks:
                raise InputError(f"{self.file}: an `if` never ends")
        for key, line in self.name_lists.items():
            if isinstance(self.values.get(key), list):
                self.values[key] = first_strings(source, line)
        if self.prefix == "":
            return {key: value for key, value in self.values.items() if key in (*self.outputs, *self.name_lists)}
        prefix = self.prefix or "mpc."
        return {key.removeprefix(prefix): value for key, value in self.values.items() if key.startswith(prefix)}

    def _is_passed_over(self, statement: Statement) -> bool:
        """Track the `if` blocks, and return whether a statement is skipped.

        That is so for the keywords of an `if` whose condition is known, and for everything in a branch that is not
        taken.
        """
        found, live = _KEYWORD.fullmatch(statement.text), all(state == "taken" for state in self.blocks)
        word, rest = found.groups() if found else ("", "")
        if word == "if" or (word in _OPENERS and not live):
            self.blocks.append(self._decide(statement, rest) if live else "over")
        elif not self.blocks or word in ("", *_OPENERS):
            return not live
        elif word.startswith("end"):
            self.blocks.pop()
        elif self.blocks[-1] != "pending":
            self.blocks[-1] = "over"
        else:
            self.blocks[-1] = self._decide(statement, rest) if word == "elseif" else "taken"
        if word == "else" and rest and not self._is_passed_over(following := Statement(statement.line, rest)):
            self._apply(following)
        return True

    def _decide(self, statement: Statement, condition: str) -> str:
        try:
            return "taken" if arithmetic.holds(condition, self._lookup) else "pending"
        except InputError as error:
            raise self._refusal(statement, error) from None

    def _refusal(self, statement: Statement, error: InputError) -> InputError:
        shown = " ".join(statement.text[:60].split()).replace(STRING, "'…'")
        return InputError(f"{self.file}, line {statement.line}: cannot apply {shown!r}: {error}")

    def _apply(self, statement: Statement) -> None:
        before, *after = _ASSIGNS.split(statement.text, maxsplit=1)
        right = "".join(after)
        left, value = before.strip(), right.strip()
        prefix = "mpc." if self.prefix is None else self.prefix
        if re.fullmatch(rf"{re.escape(prefix)}(?:bus|gen|branch)_names?", left):
            self.name_lists[left] = statement.line
        if self.prefix is None and "." in left and left.partition(".")[2] in ("version", "baseMVA", *COLUMNS):
            self.prefix = left.partition(".")[0] + "."
        if _NAME.fullmatch(left) and value[:1] == "[" and value[-1:] == "]" and self._is_field(left):
            line = statement.line + before.count(JOIN) + right[: right.index("[")].count(JOIN)
            try:
                self.values[left] = read_table(
                    value[1:-1], line, lambda at: f"{self.file}, line {at}, {left}", self._scalar
                )
            except InputError:
                if not self._passes_over(left, value):
                    raise
            return
        try:
            if after:
                self._assign(left, value)
            elif left == "define_constants":
                self.values |= {key: Table(np.array(float(number))) for key, number in CONSTANTS.items()}
            elif not _HARMLESS.fullmatch(left):
                raise InputError("only tables and plain column assignments are read")
        except InputError as error:
            if not self._passes_over(left, value):
                raise self._refusal(statement, error) from None

    def _passes_over(self, left: str, right: str) -> bool:
        """Return whether an assignment can be skipped because its field does not affect the problem.

        Such a field may hold anything. Its value is marked as unknown to later statements.
        """
        name = _NAME.match(left)
        if (
            not (name and right and self._is_field(name[0]))
            or _REACHES_OUT.search(f"{left} {right}")
            or "." not in name[0]
        ):
            return False
        if matters(name[0].partition(".")[2]):
            return False
        self.values[name[0]] = _UNKNOWN
        return True

    def _assign(self, left: str, right: str) -> None:
        if left[:1] == "[" and (indices := INDEX_FUNCTIONS.get(right.removesuffix("()"))):
            names = left.strip("[]").replace(",", " ").split()
            self.values |= {key: Table(np.array(float(number))) for key, number in zip(names, indices, strict=False)}
        elif not _NAME.fullmatch(left):
            table, cells = arithmetic.target(left, self._lookup)
            value = self._evaluate(right)
            if value.size != 1 and value.shape != table[cells].shape:
                raise InputError("its two sides differ in shape")
            table[cells] = value
        elif f"{left}." == (self.prefix or "mpc."):
            if right not in ("struct", "struct()", "[]") or any(key.startswith(f"{left}.") for key in self.values):
                raise InputError("it replaces the whole case")
        elif re.fullmatch(r"\$\d*", right):
            self.values[left] = right[1:]
        elif right[:1] == "{" and right[-1:] == "}":
            self.values[left] = right[1:-1].split()
        else:
            try:
                self.values[left] = Table(self._evaluate(right).copy())
            except InputError:
                if self._is_field(left) or _REACHES_OUT.search(right):
                    raise
                self.values.pop(left, None)  # an unknown local does no harm unless the case comes to use it

    def _is_field(self, name: str) -> bool:
        return name in self.outputs if self.prefix == "" else name.startswith(self.prefix or "mpc.")

    def _evaluate(self, text: str) -> Array:
        self.computed += 1
        if self.computed > _MAX_COMPUTED:
            raise InputError(f"the file has more than {_MAX_COMPUTED} computed statements")
        return arithmetic.evaluate(text, self._lookup)

    def _scalar(self, text: str) -> float:
        def scalars_only(name: str) -> Array | None:
            value = self._lookup(name)
            return value if value is not None and value.size == 1 else None

        value = arithmetic.evaluate(text, scalars_only)
        if value.size != 1:
            raise InputError("it is no single number")
        return value.item()

    def _lookup(self, name: str) -> Array | None:
        value = self.values.get(name)
        return value.values if isinstance(value, Table) else None
