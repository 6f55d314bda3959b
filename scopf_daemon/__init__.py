"""Weighted chance-constrained AC security-constrained optimal power flow.

The names in `__all__` are the public Python API; see docs/python.md. They load on first use, so that the command line
starts fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scopf_daemon.formats.results import read_result, write_result
    from scopf_daemon.formats.study import read_study
    from scopf_daemon.grid.errors import InputError
    from scopf_daemon.library.frames import frames
    from scopf_daemon.library.studies import assess, load, remedy, solve, validate, write_set_points

__all__ = [
    "InputError",
    "assess",
    "frames",
    "load",
    "read_result",
    "read_study",
    "remedy",
    "solve",
    "validate",
    "write_result",
    "write_set_points",
]

_HOMES = {
    "InputError": "grid.errors",
    "frames": "library.frames",
    "read_study": "formats.study",
    **dict.fromkeys(("read_result", "write_result"), "formats.results"),
    **dict.fromkeys(("assess", "load", "remedy", "solve", "validate", "write_set_points"), "library.studies"),
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
