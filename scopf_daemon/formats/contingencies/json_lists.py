"""JSON lists, read so that a key is never lost: one that is used may not be repeated, and the others are noted."""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from scopf_daemon.formats.contingencies.entries import Entry, Lines, Listing
from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.text import decode_text
from scopf_daemon.grid.errors import InputError

_DESCRIPTIVE = ("type", "version", "id", "name", "info", "networkElementsNamePerId")


class _Object(dict[str, Any]):
    """It remembers the keys that were asked for."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.asked: set[str] = set()
        self.repeated = [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]

    def __getitem__(self, key: str) -> Any:
        self.asked.add(key)
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        self.asked.add(key)
        return super().get(key, default)


def read_json_list(file: File, form: str, entries_of: Callable[[Any, Lines], Iterable[Entry]]) -> Listing:
    """`entries_of` may take the document's shape for granted."""
    text, unused = decode_text(file.content, file.name), Counter[str]()
    try:
        document = json.loads(text, object_pairs_hook=_Object)
        listing = Listing(file.name, list(entries_of(document, Lines(file.name, text))))
        _count_unused(document, unused)
    except json.JSONDecodeError as error:
        raise InputError(f"{file.name}, line {error.lineno}: is not valid JSON: {error.msg}") from None
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    except KeyError as error:
        raise InputError(f"{file.name}: is not {form}: the key {error} is missing") from None
    except (AttributeError, TypeError, RecursionError, re.error) as error:
        raise InputError(f"{file.name}: is not {form}: {error}") from None
    listing.note_counts("only the outages are taken from it, not", unused)
    return listing


def _count_unused(value: object, counts: Counter[str]) -> None:
    """Of a key that is repeated, the parser keeps the last value alone, so one that was used is refused."""
    if isinstance(value, list):
        for item in value:
            _count_unused(item, counts)
    elif isinstance(value, _Object):
        if repeated := value.asked.intersection(value.repeated):
            where = f'the object with the id "{value["id"]}"' if "id" in value else "one object"
            raise InputError(one_line(f'the key "{min(repeated)}" appears twice in {where[:120]}; join the two'))
        for key, inner in value.items():
            if key in value.asked:
                _count_unused(inner, counts)
            elif key not in _DESCRIPTIVE and inner not in (None, "", {}):
                counts[key] += len(inner) if isinstance(inner, list) else 1
