"""A result's lists of records as DataFrames."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import is_dataclass
from typing import TYPE_CHECKING, Any, get_args, get_origin, get_type_hints

import pandas as pd

from scopf_daemon.library.studies import result_of
from scopf_daemon.security.result import RemedyAction, Result

if TYPE_CHECKING:
    from scopf_daemon.optimize.attempts import Solution

_DTYPES = {float: "float64", float | None: "float64", int: "int64", int | None: "Int64", bool: "bool"}


def frames(outcome: Result | Solution) -> dict[str, pd.DataFrame]:
    """By the names of the result's fields. Each has a column for every field of its records, even when it is empty."""
    result = result_of(outcome)
    hints = get_type_hints(Result) | ({} if result.remedy is None else {"remedy": tuple[RemedyAction, ...]})
    return {
        name: _frame(getattr(result, name), get_args(hint)[0])
        for name, hint in hints.items()
        if get_origin(hint) is tuple and is_dataclass(get_args(hint)[0])
    }


def _frame(records: Sequence[Any], kind: type) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name.rstrip("_"): pd.Series([getattr(one, name) for one in records], dtype=_DTYPES.get(hint, "object"))
            for name, hint in get_type_hints(kind).items()
            if not name.startswith("_")
        }
    )
