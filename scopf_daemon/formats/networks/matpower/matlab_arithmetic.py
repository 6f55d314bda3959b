"""Arithmetic on the columns of tables, with which case files convert their units.

Only numbers, known variables, parts of tables and a few functions are understood. All else raises ValueError.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What MATPOWER's index functions return, in the order in which they return it.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_TOKEN = re.compile(r"(\s*)((?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z]\w*(?:\.\w+)*|\.[*/^]|\S)")
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "true": 1, "false": 0}
_FUNCTIONS: Mapping[str, Any] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
_OPERATIONS: Mapping[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_LONGEST = 1000  # characters

Lookup = Callable[[str], Floats | None]  # a variable or a table by name, with two dimensions


def value_of(code: str, lookup: Lookup) -> Floats:
    parser = _Parser(code, lookup)
    try:
        with np.errstate(all="raise", under="ignore"):
            value = parser.sum()
    except (FloatingPointError, RecursionError) as error:
        raise ValueError(str(error)) from None
    parser.expect("")
    return value


def with_part_replaced(table: Floats, subscripts: str, value: Floats, lookup: Lookup) -> Floats:
    """The table after `table(subscripts) = value`."""
    parser = _Parser(subscripts, lookup)
    try:
        with np.errstate(all="raise", under="ignore"):
            part = parser.subscripts(table)
    except (FloatingPointError, RecursionError) as error:
        raise ValueError(str(error)) from None
    parser.expect("")
    if value.size != 1 and value.shape != (part[0].size, part[1].size):
        raise ValueError("the sizes differ")
    table = table.copy()
    table[part] = value
    return table


class _Parser:
    """Recursive descent, with MATLAB's order of operations."""

    def __init__(self, code: str, lookup: Lookup) -> None:
        if len(code) > _LONGEST:
            raise ValueError("too long")
        self._tokens: list[tuple[str, str]] = [("", ""), *reversed(_TOKEN.findall(code))]  # (space before, token)
        self._lookup = lookup
        self._end: int | None = None

    def expect(self, token: str) -> None:
        if self._tokens[-1][1] != token:
            raise ValueError(f"expected {token}")
        if token:
            self._tokens.pop()

    def sum(self) -> Floats:
        value = self._product()
        while sign := self._take("+", "-"):
            value = _combined(sign, value, self._product())
        return value

    def subscripts(self, table: Floats) -> tuple[Indices, Indices]:
        self.expect("(")
        rows = self._subscript(table.shape[0])
        self.expect(",")
        columns = self._subscript(table.shape[1])
        self.expect(")")
        if rows.size * columns.size > table.size:
            raise ValueError("more than the table")
        return rows[:, None], columns[None, :]

    def _take(self, *tokens: str) -> str:
        return self._tokens.pop()[1] if self._tokens[-1][1] in tokens else ""

    def _product(self) -> Floats:
        value = self._signed(self._power)
        while operator := self._take("*", "/", ".*", "./"):
            value = _combined(operator, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Floats]) -> Floats:
        if sign := self._take("+", "-"):
            return self._signed(operand) * (-1 if sign == "-" else 1)
        return operand()

    def _power(self) -> Floats:
        value = self._operand()
        while operator := self._take("^", ".^"):
            value = _combined(operator, value, self._signed(self._operand))
        return value

    def _operand(self) -> Floats:
        if self._take("("):
            value = self.sum()
            self.expect(")")
            return value
        if self._take("["):
            return self._row()
        if not (word := self._tokens[-1][1]):
            raise ValueError("unfinished")
        self._tokens.pop()
        if not word[0].isalpha():
            return np.full((1, 1), float(word))
        if word == "end" and self._end is not None:
            return np.full((1, 1), float(self._end))
        if (known := self._lookup(word)) is not None:
            return known[self.subscripts(known)] if self._tokens[-1][1] == "(" else known
        if word in _FUNCTIONS and self._tokens[-1][1] == "(":
            return np.asarray(_FUNCTIONS[word](self._operand()))
        if word in _CONSTANTS:
            return np.full((1, 1), float(_CONSTANTS[word]))
        raise ValueError(f"{word} is not known")

    def _row(self) -> Floats:
        """Single numbers only: between brackets, the meaning of a sign hangs on the spaces around it."""
        entries = []
        while not self._take("]"):
            entries.append(self._operand().item())
            if not self._take(",") and self._tokens[-1][1] != "]" and not self._tokens[-1][0]:
                raise ValueError("not a plain list")
        if not entries:
            raise ValueError("an empty list deletes")
        return np.array([entries])

    def _subscript(self, size: int) -> Indices:
        if self._take(":"):
            return np.arange(size)
        outer, self._end = self._end, size
        chosen = self._places(size)
        if self._take(":"):
            chosen = np.arange(chosen.item(), self._places(size).item() + 1)
        self._end = outer
        return chosen

    def _places(self, size: int) -> Indices:
        numbers = self.sum().ravel(order="F")
        if not ((numbers >= 1) & (numbers <= size)).all() or (numbers % 1).any():
            raise ValueError("outside the table")
        return numbers.astype(np.int64) - 1


def _combined(operator: str, left: Floats, right: Floats) -> Floats:
    """Entry by entry. Where MATLAB would do matrix algebra, this refuses."""
    has_scalar = 1 in (left.size, right.size)
    by_entry = {"*": has_scalar, "/": right.size == 1, "^": left.size == right.size == 1}
    if not by_entry.get(operator, has_scalar or left.shape == right.shape):
        raise ValueError("not entry by entry")
    return np.asarray(_OPERATIONS[operator[-1]](left, right))
