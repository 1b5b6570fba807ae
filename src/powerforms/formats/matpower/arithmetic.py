"""Work out the plain arithmetic with which MATPOWER's cases rescale their tables.

The text is parsed to a syntax tree, and only the node types listed here are interpreted.
"""

import ast
import functools
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError

_LONGEST = 500
_FUNCTIONS = {
    name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")
}
_NAMES = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "true": 1.0, "false": 0.0}
_COMPARISONS = {"==": np.equal, "~=": np.not_equal, "!=": np.not_equal, "<=": np.less_equal, ">=": np.greater_equal}
_COMPARISONS |= {"<": np.less, ">": np.greater}
_ORDERS: dict[type, np.ufunc] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.LtE: np.less_equal,
    ast.GtE: np.greater_equal,
    ast.Lt: np.less,
    ast.Gt: np.greater,
}
# MATLAB's elementwise `.*` and `./` are rewritten to `@` and `//`, which bind alike.
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.MatMult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.divide,
    ast.Pow: np.power,
}

Lookup = Callable[[str], Any]


def evaluate(text: str, lookup: Lookup) -> Array:
    """Return the value of an expression. `lookup` gives the value of a dotted name, or None."""
    with np.errstate(all="ignore"):
        value = np.asarray(_value(_parse(text), lookup))
    return value if value.dtype == bool else value.astype(float, copy=False)  # truth values pick rows


def holds(text: str, lookup: Lookup) -> bool:
    """Evaluate a condition on scalars, made of comparisons and negations that are joined by && and ||."""
    text = text.strip()
    if len(text) > _LONGEST:
        raise InputError("the condition is too long")
    depth = np.cumsum([(character == "(") - (character == ")") for character in text])
    if text[:1] == "(" and depth[:-1].all():
        return holds(text[1:-1], lookup)
    for marks in (r"\|\|?", "&&?", "|".join(_COMPARISONS)):
        for found in (found for found in re.finditer(marks, text) if not depth[found.start()]):
            sides = text[: found.start()], text[found.end() :]
            if found[0] in _COMPARISONS:
                return bool(_COMPARISONS[found[0]](_single(sides[0], lookup), _single(sides[1], lookup)))
            return (any if "|" in found[0] else all)(holds(side, lookup) for side in sides)
    if re.fullmatch(r"[~!]\s*(?:[\w.]+|\(.*\))", text):
        return not holds(text[1:], lookup)
    return _single(text, lookup) != 0


def _single(text: str, lookup: Lookup) -> float:
    value = evaluate(text, lookup)
    if value.size != 1 or np.isnan(value).any():
        raise InputError("the condition is not on single numbers")
    return value.item()


def target(text: str, lookup: Lookup) -> tuple[Array, tuple[Array, ...]]:
    """Return the table and the indices of the cells that `name(rows, columns)` refers to."""
    node = _parse(text)
    if not isinstance(node, ast.Call) or np.asarray(_named(node.func, lookup)).dtype == bool:
        raise InputError("it is no plain assignment")
    with np.errstate(all="ignore"):
        return _cells(node, lookup)


def _parse(text: str) -> ast.expr:
    text = " ".join(text.split())
    if (
        len(text) > _LONGEST
        or not re.fullmatch(r"[A-Za-z0-9_ .,:+\-*/^()\[\]<>=~&|]+", text)
        or re.search(r"\*\*|//", text)
    ):
        raise InputError("it is no plain arithmetic")
    if re.search(r"\b(?:and|or|not|is|in)\b", text):
        raise InputError("it is no plain arithmetic")
    text = text.replace("~=", "!=").replace("&", " and ").replace("|", " or ")  # which bind as MATLAB's do
    text = text.replace(".*", "@").replace("./", "//").replace("^", "**").replace(":", "...")
    text = re.sub(r"\[([\w ,]*)\]", lambda found: f"[{','.join(found[1].replace(',', ' ').split())}]", text)
    if re.search(r"\[[^\]]*[^\w,\]]|(?<![\w.])(0[A-Za-df-z]|\d+_)", text):
        raise InputError("it is no plain arithmetic")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError("it is no plain arithmetic") from None


def _value(node: ast.expr, lookup: Lookup) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(str(number)) if not isinstance(number, bool) else _named(node, lookup)
        case ast.Name() | ast.Attribute():
            return _named(node, lookup)
        case ast.List(elts=items) if all(np.size(_value(item, lookup)) == 1 for item in items):
            return np.array([[np.ravel(_value(item, lookup))[0] for item in items]])
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return (-1.0 if isinstance(sign, ast.USub) else 1.0) * _value(operand, lookup)
        case ast.UnaryOp(op=ast.Invert(), operand=operand):
            return np.logical_not(_value(operand, lookup))
        case ast.Compare(left=left, ops=[order], comparators=[right]) if type(order) in _ORDERS:
            return _ORDERS[type(order)](*_alike(_value(left, lookup), _value(right, lookup)))
        case ast.BoolOp(op=joint, values=parts):
            values = _alike(*(_value(part, lookup) for part in parts))
            return functools.reduce(np.logical_and if isinstance(joint, ast.And) else np.logical_or, values)
        case ast.BinOp(op=ast.Pow(), right=ast.BinOp(op=ast.Pow())):
            raise InputError("a chain of powers is ambiguous")
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return _combine(operator, _value(left, lookup), _value(right, lookup))
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _FUNCTIONS and lookup(name) is None:
            return _FUNCTIONS[name](1.0 * _value(argument, lookup))
        case ast.Call():
            table, cells = _cells(node, lookup)
            return table[cells]
    raise InputError("it is no plain arithmetic")


def _combine(operator: ast.operator, left: Any, right: Any) -> Any:
    many = np.size(left) != 1, np.size(right) != 1
    matrix_algebra = {ast.Mult: all(many), ast.Div: many[1], ast.Pow: any(many)}
    if matrix_algebra.get(type(operator)):
        raise InputError("matrix algebra is not supported")
    return _OPERATORS[type(operator)](*_alike(1.0 * left, 1.0 * right))


def _alike(*values: Any) -> tuple:
    if len({np.shape(value) for value in values if np.size(value) != 1}) > 1:
        raise InputError("matrix algebra is not supported")
    return values


def _named(node: ast.expr, lookup: Lookup) -> Any:
    name = ast.unparse(node)
    value = lookup(name)
    if value is None and name not in _NAMES:
        raise InputError(f"the value of {name} is not known")
    return _NAMES[name] if value is None else value


def _cells(node: ast.Call, lookup: Lookup) -> tuple[Array, tuple[Array, ...]]:
    table = _named(node.func, lookup)
    if np.ndim(table) != 2 or len(node.args) != 2:
        raise InputError("a table takes a row and a column index")
    indices = []
    for argument, size in zip(node.args, table.shape, strict=True):
        whole = isinstance(argument, ast.Constant) and argument.value is Ellipsis
        index = np.arange(1, size + 1) if whole else np.ravel(_value(argument, lookup))
        index = np.flatnonzero(index) + 1 if index.dtype == bool else index
        if len(index) > size or not ((index >= 1) & (index <= size) & (index == np.round(index))).all():
            raise InputError("an index lies outside the table")
        indices.append(index.astype(int) - 1)
    return table, np.ix_(*indices)
