"""The part of MATLAB that case files are written in: literal values assigned to the fields of one struct.

Nothing is executed. Arithmetic on parts of tables is worked out; any other change to the struct is refused.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.networks.matpower.matlab_arithmetic import INDEX_FUNCTIONS, value_of, with_part_replaced
from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.grid.errors import InputError

# A quote straight after a value transposes it; elsewhere it opens a string.
_STRING = r"""(?<![\w\])}.'])'(?:[^']|'')*'|"(?:[^"]|"")*\""""
_STRING_OR_COMMENT = re.compile(rf"{_STRING}|(?P<mark>[%#]|\.\.\.)")
_STRING_OR_PUNCTUATION = re.compile(rf"{_STRING}|(?P<mark>[\[\]{{}}();,])")
_CELL_ENTRY = re.compile(rf"{_STRING}|;|[^\s,;]+")
_FUNCTION = re.compile(r"function\b\s*(?:(?P<struct>\w+)\s*=|\[\s*(?P<outputs>[^\]]*?)\s*\]\s*=)?")
_ASSIGNMENT = re.compile(r"(?P<target>[A-Za-z][\w.]*)\s*=(?!=)\s*(?P<value>.*)", re.DOTALL)
_OTHER_ASSIGNMENT = re.compile(r"(?:\[(?P<several>[^\]]*)\]|(?P<one>[A-Za-z][\w.]*)\s*[({].*?)\s*=(?!=)", re.DOTALL)
_PART_ASSIGNMENT = re.compile(r"(?P<target>[A-Za-z][\w.]*)\s*(?P<subscripts>\([^=]*)=(?!=)(?P<value>.*)")
_INDEX_CALL = re.compile(r"\[(?P<names>[\w\s,~]*)\]\s*=\s*(?P<function>idx_\w+)(\(\))?")
_MOST_ENTRIES = 10**8  # that a file's arithmetic may read in all
_BLOCK_START = re.compile(r"(if|for|while|switch|try)\b")
_BLOCK_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch")
_HARMLESS = re.compile(r"define_constants|end|endfunction|clc|clear( all)?")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}


class Line(NamedTuple):
    number: int
    code: str


@dataclass(frozen=True, eq=False)
class Matrix:
    values: Floats  # NaN pads short rows
    widths: Indices
    lines: Indices  # where each row stands in the file


@dataclass(frozen=True, eq=False)
class Field:
    """What is assigned to a field. It is read on demand, so that odd fields which nobody needs do no harm."""

    file: str
    name: str
    lines: list[Line]
    computed: Matrix | None = None  # where later statements have changed the table

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.file}, line {line or self.lines[0].number}: {self.name}: {cause}")

    @property
    def text(self) -> str:
        return " ".join(line.code for line in self.lines).strip()

    @property
    def is_empty(self) -> bool:
        return not any(line.code.strip("[]{}; \t") for line in self.lines)

    def number(self) -> float:
        if self.computed and self.computed.values.size == 1:
            return float(self.computed.values.item())
        return self._number(self.text.strip("[] "), self.lines[0].number)

    def matrix(self) -> Matrix:
        if self.computed:
            return self.computed
        rows = [
            Line(number, row)
            for number, code in self._inside("[]")
            for row in code.replace(",", " ").split(";")
            if row and not row.isspace()
        ]
        lines = np.array([row.number for row in rows], dtype=np.int64)
        try:
            values = np.loadtxt([row.code for row in rows], ndmin=2, comments=None) if rows else np.zeros((0, 0))
            return Matrix(values, np.full(len(rows), values.shape[1]), lines)
        except ValueError:  # rows of several lengths, arithmetic, or a fault whose place is still to be found
            numbers = [[self._number(word, number) for word in code.split()] for number, code in rows]
        widths = np.array([len(row) for row in numbers], dtype=np.int64)
        values = np.full((len(rows), widths.max()), np.nan)
        values[np.arange(widths.max()) < widths[:, None]] = np.concatenate(numbers)
        return Matrix(values, widths, lines)

    def cells(self) -> list[list[str]]:
        """The rows of a cell array or a character matrix, as text."""
        rows: list[list[str]] = [[]]
        for _, code in self._inside("[]" if self.lines[0].code.startswith("[") else "{}"):
            for entry in [*_CELL_ENTRY.findall(code), ";"]:
                if entry == ";":
                    rows.append([])
                else:
                    quote = entry[0]
                    rows[-1].append(entry[1:-1].replace(quote * 2, quote) if quote in "'\"" else entry)
        return [row for row in rows if row]

    def _inside(self, brackets: Literal["[]", "{}"]) -> list[Line]:
        lines = list(self.lines)
        if not lines[0].code.startswith(brackets[0]):
            raise self.error(f"expected a table written out between {brackets[0]} and {brackets[1]}")
        lines[0] = Line(lines[0].number, lines[0].code[1:])
        last = lines[-1].code.rstrip()
        if not last.endswith(brackets[1]):
            raise self.error(f"the table is altered after its {brackets[1]}; write out its values", lines[-1].number)
        lines[-1] = Line(lines[-1].number, last[:-1])
        return lines

    def _number(self, word: str, line: int) -> float:
        try:
            return float(word)
        except ValueError:
            pass
        try:
            return _arithmetic(ast.parse(re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", word), mode="eval").body)
        except (SyntaxError, ValueError, ArithmeticError, RecursionError):
            raise self.error(f'"{one_line(word)[:40]}" is not a number', line) from None


class _Workspace:
    """The fields, and those variables whose values are known."""

    def __init__(self, file: str) -> None:
        self.file, self.struct, self.outputs = file, "mpc", list[str]()
        self.fields: dict[str, Field] = {}
        self.variables: dict[str, Floats | None] = {}
        self._entries = 0

    def assign(self, target: str, lines: list[Line]) -> None:
        if key := self._key(target):
            self.fields[key] = Field(self.file, target, lines)
            return
        try:
            self.variables[target] = value_of(lines[0].code, self._lookup)
        except ValueError:  # it does no harm until a table needs it
            self.variables[target] = None

    def is_off(self, switch: str) -> bool:
        value = self.variables.get(switch)
        return value is not None and not value.any()

    def follows(self, code: str) -> bool:
        """Take in a statement other than a plain assignment. False where what it does to the case is not known."""
        if code == "define_constants":
            for columns in INDEX_FUNCTIONS.values():
                self._define(columns, columns.values())
        elif code.startswith("clear") and _HARMLESS.fullmatch(code):
            self.variables.clear()
        elif (call := _INDEX_CALL.fullmatch(code)) and call["function"] in INDEX_FUNCTIONS:
            self._define(re.findall(r"\w+|~", call["names"]), INDEX_FUNCTIONS[call["function"]].values())
        elif (part := _PART_ASSIGNMENT.fullmatch(code)) and (key := self._key(part["target"])) in self.fields:
            matrix = self.fields[key].matrix()
            try:
                self._spend(matrix.values)
                value = value_of(part["value"], self._lookup)
                values = with_part_replaced(matrix.values, part["subscripts"], value, self._lookup)
            except ValueError:
                return False
            self.fields[key] = replace(self.fields[key], computed=replace(matrix, values=values))
        elif not _HARMLESS.fullmatch(code) and not re.fullmatch(r"\w+\s*=\s*struct(\(\s*\))?", code):
            assignment = _OTHER_ASSIGNMENT.match(code)
            if assignment is None or _BLOCK_START.match(code):
                return False
            targets = re.findall(r"\w[\w.]*", assignment["several"] or assignment["one"] or "")
            self.variables |= dict.fromkeys(targets)
            return not {target.partition(".")[0] for target in targets} & {self.struct, *self.outputs}
        return True

    def _key(self, name: str) -> str:
        return (
            name.removeprefix(f"{self.struct}.") if name.startswith(f"{self.struct}.") or name in self.outputs else ""
        )

    def _define(self, names: Iterable[str], numbers: Iterable[int]) -> None:
        self.variables |= {name: np.full((1, 1), float(number)) for name, number in zip(names, numbers, strict=False)}

    def _lookup(self, name: str) -> Floats | None:
        if (field := self.fields.get(key := self._key(name))) is None:
            value = self.variables.get(name)
            if value is None and name in self.variables:
                raise ValueError(f"{name} is not known")
        elif field.lines[0].code.startswith("["):
            matrix = field.matrix()
            self.fields[key], value = replace(field, computed=matrix), matrix.values
        else:
            value = np.full((1, 1), field.number())
        return None if value is None else self._spend(value)

    def _spend(self, value: Floats) -> Floats:
        self._entries += value.size
        if self._entries > _MOST_ENTRIES:
            raise ValueError("too much arithmetic")
        return value


def parse_struct(text: str, file: str) -> dict[str, Field]:
    """The fields that a function file returns. In the format's first version they are its several outputs."""
    space = _Workspace(file)
    statements = _statements(code_lines(text), file)
    for statement in statements:
        number, code = statement[0]
        if header := _FUNCTION.match(code):
            if space.fields:
                break  # a local function, which nothing that was accepted can have called
            space.outputs = re.findall(r"\w+", header["outputs"] or "")
            space.struct = header["struct"] or (space.outputs.pop() if len(space.outputs) == 1 else space.struct)
        elif code == "return":
            break
        elif (assignment := _ASSIGNMENT.match(code)) and assignment["target"] != space.struct:
            space.assign(assignment["target"], [Line(number, assignment["value"]), *statement[1:]])
        elif code.startswith("if ") and space.is_off(code[3:].strip()):
            _skip_block(statements, file)
        elif not space.follows(code):
            raise _refusal(statement[0], file, after_data=bool(space.fields))
    return space.fields


def _skip_block(statements: Iterator[list[Line]], file: str) -> None:
    """Pass over an `if` whose switch is off, as in case8387pegase."""
    depth = 1
    for statement in statements:
        code = statement[0].code
        if depth == 1 and re.match(r"else(if)?\b", code):
            raise _refusal(statement[0], file, after_data=True)
        depth += bool(_BLOCK_START.match(code)) - (code in _BLOCK_ENDS)
        if not depth:
            return


def _refusal(line: Line, file: str, *, after_data: bool) -> InputError:
    shown = one_line(line.code)[:80]
    if not after_data:
        return InputError(f'{file}, line {line.number}: "{shown}" is not part of a MATPOWER case of plain tables')
    return InputError(
        f'{file}, line {line.number}: "{shown}" may alter the case, and MATLAB code is not run; '
        "write the final values into the tables, for example with MATPOWER's savecase"
    )


def code_lines(text: str) -> Iterator[Line]:
    """Lines without their comments. A continued line is joined, and counts as its first."""
    comment_depth = 0
    continued: Line | None = None
    for number, code in enumerate(text.split("\n"), 1):
        continues = False
        if comment_depth or "%" in code or "#" in code or "..." in code:
            bare = code.strip()
            if bare in ("%{", "#{") or comment_depth:
                comment_depth += (bare in ("%{", "#{")) - (bare in ("%}", "#}"))
                continue
            mark = next((match for match in _STRING_OR_COMMENT.finditer(code) if match["mark"]), None)
            if mark:
                code, continues = code[: mark.start()], mark["mark"] == "..."
        line = Line(continued.number, f"{continued.code} {code}") if continued else Line(number, code)
        continued = line if continues else None
        if not continues:
            yield line
    if continued:
        yield continued


def _statements(lines: Iterator[Line], file: str) -> Iterator[list[Line]]:
    """Split at the semicolons, commas and line ends that are outside all brackets."""
    depth = 0
    statement: list[Line] = []
    for line in lines:
        number, code = line
        if depth and not ("]" in code or "}" in code or "(" in code or ")" in code or "[" in code or "{" in code):
            statement.append(line)  # a plain row of a table, as nearly all lines are
            continue
        if depth and _ASSIGNMENT.match(code.lstrip()):
            break
        start = 0
        for match in _STRING_OR_PUNCTUATION.finditer(f"{code};"):
            mark = match["mark"]
            if not mark:
                continue
            depth += (mark in "[{(") - (mark in "]})")
            if depth < 0:
                raise InputError(f"{file}, line {number}: this {mark} closes nothing")
            if not depth and mark in ";,":
                if piece := code[start : match.start()].strip():
                    yield [*statement, Line(number, piece)]
                statement, start = [], match.end()
        if depth:
            statement.append(Line(number, code[start:].lstrip()))
    if depth:
        raise InputError(f"{file}, line {statement[0].number}: a bracket that opens here is never closed")


def _arithmetic(node: ast.expr) -> float:
    """Entries such as 135/sqrt(3)."""
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return float(value)
        case ast.Name(id="pi"):
            return math.pi
        case ast.Call(func=ast.Name(id="sqrt"), args=[argument]):
            return math.sqrt(_arithmetic(argument))
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return float(_OPERATORS[type(sign)](_arithmetic(operand)))
        case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _OPERATORS:
            return float(_OPERATORS[type(operation)](_arithmetic(left), _arithmetic(right)))
    raise ValueError("not plain arithmetic")
