"""JSON whose numbers stay text, so that they go through the same checks as those of any other format."""

import json
from collections.abc import Callable
from typing import Any

from scopf_daemon.grid.errors import InputError


def parse_json(text: str, name: str, fraction: Callable[[str], str] = str, strict: bool = True) -> Any:
    """A key that stands twice is refused, since one of its values would be lost."""
    try:
        return json.loads(
            text, parse_int=str, parse_float=fraction, parse_constant=str, object_pairs_hook=_unique_keys, strict=strict
        )
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{name}: the JSON is nested too deeply") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _unique_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    members: dict[str, object] = {}
    for name, value in pairs:
        if name in members:
            raise InputError(f"an object has the key {name[:60]!r} twice")
        members[name] = value
    return members
