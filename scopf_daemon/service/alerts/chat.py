"""A notice as a message for a chat tool."""

import re
from collections.abc import Sequence

from scopf_daemon.service.logs import printable

_MOST_LINES = 10
_LONGEST_LINE = 350  # so that a message stays under 4,000 characters, which every tool takes whole
_TO_FULL_WIDTH = ord("！") - ord("!")

# Slack, Mattermost and Teams share no way to escape, so a sign that any of them acts on becomes its full-width twin.
_ACTIVE_SIGN = re.compile(
    r"""
    [<>@\#*~`\[\]|\\$]           # mentions, channels, HTML, links, emphasis, code, tables and formulas
    | &(?=\#?\w+;)               # an entity, which could spell any of those
    | (?<![^\W_])_ | _(?![^\W_]) # emphasis, but not inside a name such as 101_CT_1
    | (?<!\w):(?=\S) | :(?=//)   # emoji and addresses
    | (?<=\w)\.(?=[^\W\d_]{2})   # host names, which become links
    """,
    re.VERBOSE,
)


def chat_text(state: str, summaries: Sequence[str]) -> str:
    """A headline, and a line for each of the first alerts."""
    lines = [f"scopf-daemon: {len(summaries)} alert{'s' * (len(summaries) != 1)} {state}"]
    lines += [f"• {_inert(summary)}" for summary in summaries[:_MOST_LINES]]
    if len(summaries) > _MOST_LINES:
        lines.append(f"and {len(summaries) - _MOST_LINES} more")
    return "\n".join(lines)


def _inert(text: str) -> str:
    line = printable(text)
    if len(line) > _LONGEST_LINE:  # The cut is in the middle, since the size and the advice come last.
        line = f"{line[: _LONGEST_LINE // 2]}…{line[-_LONGEST_LINE // 2 :]}"
    return _ACTIVE_SIGN.sub(lambda sign: chr(ord(sign[0]) + _TO_FULL_WIDTH), line)
