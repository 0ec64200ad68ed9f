"""MATPOWER case files. The statements that convert units are interpreted as arithmetic; nothing is run."""

import ast
import operator
import re
from typing import Any

import numpy as np

from evcs_gym.errors import InputError

_COLUMNS = (
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
)
_WIDTHS = {"bus": 13, "branch": 11, "gen": 10}
_FUNCTIONS = {"sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos, "sqrt": np.sqrt, "abs": np.abs}
_OPERATORS = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FAULTS = (SyntaxError, LookupError, ValueError, TypeError, AttributeError, RecursionError, OverflowError, MemoryError)
_LINE_TO_NEUTRAL = re.compile(r"/\s*sqrt\(\s*3\s*\)")
_ONE_PHASE = re.compile(r"mpc\.baseMVA\s*=.*/\s*3(\.0*)?")
_IGNORED = re.compile(
    r"function\b.*|end|return|define_constants|\[[\w\s,]*\]\s*=\s*idx_\w+|mpc\.(version|gencost|areas|bus_name|gentype|genfuel)\s*=.*",
    re.S,
)


def parse_case(text: str, source: str) -> dict[str, Any]:
    """Read the text of a MATPOWER case.

    Args:
        text: The contents of the `.m` file.
        source: Its name, for messages.

    Returns:
        `baseMVA` and the matrices `bus`, `branch` and `gen` as written, in MW and per unit. `per_phase` is true if the
        case divides its base power by 3 and its base voltages by √3, and so describes one of three phases.

    Raises:
        InputError: If a statement is neither a matrix nor plain arithmetic, or a matrix is missing.
    """
    names: dict[str, Any] = {name: float(column) for group in _COLUMNS for column, name in enumerate(group.split(), 1)}
    names["pi"] = np.pi
    statements = _statements(text)
    line_to_neutral = False
    for line, statement in statements:
        if matrix := re.fullmatch(r"mpc\.(bus|branch|gen)\s*=\s*\[(.*)\]", statement, re.S):
            names[f"mpc_{matrix[1]}"] = _matrix(matrix[2], _WIDTHS[matrix[1]], names, source, line)
            line_to_neutral |= matrix[1] == "bus" and bool(_LINE_TO_NEUTRAL.search(matrix[2]))
        elif not _IGNORED.fullmatch(statement):
            try:
                with np.errstate(all="ignore"):
                    _assign(statement, names)
            except _FAULTS:
                raise InputError(
                    f"{source}: line {line}: {statement[:60]!r} is not a matrix or "
                    "plain arithmetic on one; correct it, "
                    "or write the case out with MATPOWER's savecase"
                ) from None
    case = {name: names.get(f"mpc_{name}") for name in ("baseMVA", *_WIDTHS)}
    for name, value in case.items():
        dimensions = 0 if name == "baseMVA" else 2
        if value is None or np.ndim(value) != dimensions or (name == "baseMVA" and not 1e-6 <= value <= 1e6):
            raise InputError(f"{source}: mpc.{name} is missing or malformed; is the file cut short?")
        if name in ("bus", "branch") and not (np.abs(value) < 1e12).all():
            raise InputError(
                f"{source}: row {(np.abs(value) < 1e12).all(axis=1).argmin() + 1} "
                f"of mpc.{name} is not finite; correct it"
            )
    return case | {"per_phase": line_to_neutral and any(_ONE_PHASE.fullmatch(text) for _, text in statements)}


def _statements(text: str) -> list[tuple[int, str]]:
    """Split the text into statements, each with the number of its first line.

    Line breaks in brackets are kept. A line that is continued by `...` ends in a vertical tab instead.
    """
    found = []
    parts: list[str] = []
    depth = 0
    first_line = 1
    for number, line in enumerate(text.splitlines(), 1):
        code, continued, _ = line.partition("%")[0].partition("...")
        for token in filter(None, re.split(r"([][{};\n])", code + ("\v" if continued else "\n"))):
            if token in ("[", "{"):
                depth += 1
            elif token in ("]", "}"):
                depth -= 1
            if depth <= 0 and token in (";", "\n"):
                found.append((first_line, "".join(parts).strip()))
                parts = []
            elif parts:
                parts.append(token)
            elif token.strip():
                first_line = number
                parts = [token]
    found.append((first_line, "".join(parts).strip()))
    return [(line, statement) for line, statement in found if statement]


def _matrix(body: str, width: int, names: dict[str, Any], source: str, first: int) -> np.ndarray:
    rows: list[list[float]] = []
    for number, line in enumerate(body.split("\n"), first):
        for row in filter(str.strip, line.split(";")):
            try:
                rows.append([_number(cell, names) for cell in _split_row(row)])
            except _FAULTS:
                raise InputError(
                    f"{source}: line {number}: {row.strip()[:60]!r} is not a row of numbers or plain arithmetic; "
                    "correct it"
                ) from None
            if len(rows[-1]) != (wanted := max(len(rows[0]), width)):
                raise InputError(f"{source}: line {number}: has {len(rows[-1])} values, not {wanted}; correct it")
    return np.array(rows) if rows else np.zeros((0, width))


def _split_row(row: str) -> list[str]:
    """Split a row as MATLAB does: `1 -2` is two cells, while `1 - 2`, `1-2` and `(1 -2)` are one each."""
    cells: list[str] = []
    for part in row.split(","):
        is_open = bool(cells) and cells[-1].count("(") > cells[-1].count(")")
        if is_open:
            cells[-1] += ","
        for position, word in enumerate(part.split()):
            joins = position > 0 and (cells[-1][-1] in "+-*/^" or re.match(r"[+-]$|\.?[*/^]", word))
            if is_open or joins:
                cells[-1] += word
            else:
                cells.append(word)
            is_open = cells[-1].count("(") > cells[-1].count(")")
    return cells


def _number(cell: str, names: dict[str, Any]) -> float:
    try:
        return float(cell)
    except ValueError:
        with np.errstate(all="ignore"):
            return float(_value(_parse(cell), names))


def _parse(expression: str) -> ast.expr:
    """Parse MATLAB arithmetic into a Python syntax tree, which `_value` walks. The tree is never compiled or run."""
    if len(expression) > 2000 or re.search(r"\^[^-+*/(),]*\^|#", expression):  # MATLAB reads a^b^c from the left
        raise ValueError(expression)
    text = re.sub(r"\[([\w\s,]*)\]", lambda m: f"[{','.join(m[1].replace(',', ' ').split())}]", expression)
    for old, new in (("mpc.", "mpc_"), (".*", "*"), ("./", "/"), (".^", "^"), ("^", "**"), (":", "None"), ("\v", " ")):
        text = text.replace(old, new)
    return ast.parse(text.strip(), mode="eval").body


def _assign(statement: str, names: dict[str, Any]) -> None:
    target, value = (_parse(side) for side in statement.split("="))
    if isinstance(target, ast.Name):
        names[target.id] = np.array(_value(value, names), float)[()]
    else:
        array, cells = _cells(target, names)
        array[cells] = _value(value, names)


def _cells(node: Any, names: dict[str, Any]) -> tuple[np.ndarray, Any]:
    """Return the matrix and the index that an expression such as `mpc.bus(:, PD)` names. MATLAB counts from 1."""
    array = names[node.func.id]
    indices = []
    for argument, size in zip(node.args, array.shape, strict=True):
        chosen = _value(argument, names)
        indices.append(np.arange(size) if chosen is None else np.atleast_1d(chosen).astype(int) - 1)
    return array, np.ix_(*indices)


def _value(node: Any, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=None):
            return None
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name():
            return names[node.id]
        case ast.List():
            return np.array([_value(item, names) for item in node.elts], float)
        case ast.UnaryOp():
            return _OPERATORS[type(node.op)](_value(node.operand, names))  # type: ignore[operator]
        case ast.BinOp():
            return _OPERATORS[type(node.op)](_value(node.left, names), _value(node.right, names))  # type: ignore[operator]
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument, names))
    array, cells = _cells(node, names)
    return array[cells].item() if array[cells].size == 1 else array[cells]
