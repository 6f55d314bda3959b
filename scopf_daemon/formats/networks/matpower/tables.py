"""MATPOWER's tables by column name, with errors that say where a bad value stands."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from scopf_daemon.formats.networks.matpower.matlab import Field, Matrix
from scopf_daemon.grid.arrays import Complexes, Flags, Floats

# The columns that a table must have, then those that count as 0 where it ends before them.
_COLUMNS = {
    "bus": ("bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin", ""),
    "gen": (
        "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
        "Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max ramp_agc ramp_10 ramp_30 ramp_q apf",
    ),
    "branch": ("fbus tbus r x b rateA rateB rateC ratio angle status", "angmin angmax"),
    "gencost": ("model startup shutdown n", ""),
    "dcline": ("fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1", ""),
}
# What a solve adds to a table. It adds each group whole, so a part of one is something else.
_RESULTS = {
    "bus": ("lam_P lam_Q mu_Vmax mu_Vmin",),
    "gen": ("mu_Pmax mu_Pmin mu_Qmax mu_Qmin",),
    "branch": ("Pf Qf Pt Qt", "mu_Sf mu_St", "mu_angmin mu_angmax"),
    "dcline": ("mu_Pmin mu_Pmax mu_QminF mu_QmaxF mu_QminT mu_QmaxT",),
}


def column_names(kind: str) -> list[str]:
    return " ".join(_COLUMNS.get(kind, ())).split()


def result_columns(kind: str) -> list[str]:
    return " ".join(_RESULTS.get(kind, ())).split()


@dataclass(frozen=True, eq=False)
class CaseTable:
    field: Field
    matrix: Matrix
    kind: str
    columns: list[str]
    used: set[str]  # the columns that have been read

    @classmethod
    def read(cls, field: Field, kind: str, *, is_version_1: bool = False) -> "CaseTable":
        required, optional = (names.split() for names in _COLUMNS[kind])
        matrix, results = field.matrix(), [group.split() for group in _RESULTS.get(kind, ())]
        columns, width = required + optional, matrix.values.shape[1]
        # In the format's first version, the results follow the required columns at once.
        if is_version_1 and results and width - len(required) in accumulate(map(len, results)):
            columns = list(required)
        for group in results:
            if len(columns) + len(group) > width:
                break
            columns += group
        table = cls(field, matrix, kind, columns, set())
        widths = table.matrix.widths
        table.refuse(
            widths < len(required),
            lambda row: f"it has {widths[row]} columns, and needs {len(required)} ({' '.join(required)})",
        )
        # A value too few or too many shifts the rest of its row. Only cost rows state their own length.
        if kind != "gencost" and len(widths):
            usual = np.bincount(widths).argmax()
            table.refuse(widths != usual, lambda row: f"it has {widths[row]} columns where other rows have {usual}")
        return table

    def __len__(self) -> int:
        return len(self.matrix.lines)

    def __getitem__(self, column: str) -> Floats:
        """A column of finite numbers."""
        values = self.limit(column)
        self.refuse(np.isinf(values), lambda row: f"{column} is infinite")
        return values

    def complex(self, real: str, imaginary: str) -> Complexes:
        return np.asarray(self[real] + 1j * self[imaginary], np.complex128)

    def limit(self, column: str) -> Floats:
        """A column that may hold infinities."""
        values = self.unchecked(column)
        self.refuse(np.isnan(values), lambda row: f"{column} is NaN")
        return values

    def unchecked(self, column: str) -> Floats:
        self.used.add(column)
        values = self.matrix.values
        position = self.columns.index(column) if column in self.columns else values.shape[1]
        return values[:, position].copy() if position < values.shape[1] else np.zeros(len(self))

    def range(self, lower: str, upper: str, in_use: Flags) -> tuple[Floats, Floats]:
        low, high = self.limit(lower), self.limit(upper)
        self.refuse(in_use & (low > high), lambda row: f"{lower} ({low[row]:g}) is above {upper} ({high[row]:g})")
        return low, high

    def place(self, row: int) -> str:
        return f"on line {line}" if (line := self.matrix.lines[row]) else f"in row {row + 1}"

    def refuse(self, faulty: Flags, cause: Callable[[int], str]) -> None:
        """Raise an InputError for the first faulty row, if there is one."""
        if faulty.any():
            row = int(faulty.argmax())
            raise self.field.error(f"row {row + 1}: {cause(row)}", int(self.matrix.lines[row]))
