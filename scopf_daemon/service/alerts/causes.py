"""Which breaches have one cause, and so share an alert."""

from collections.abc import Iterable

from scopf_daemon.risk.policy import COLLAPSE
from scopf_daemon.security.levels import physical_size
from scopf_daemon.security.result import INTACT, ContingencyResult
from scopf_daemon.service.breaches import Breach

UNBOUNDED = 1e300  # JSON has no infinity.


def member(contingency: str, limit: str) -> str:
    """Return what an acknowledgement covers of a pair: its limit, whatever the outage.

    Collapse has no place of its own, so there the outage tells one from another.
    """
    return f"{contingency} {limit}" if limit == COLLAPSE else limit


def sizes_by_member(breaches: Iterable[Breach]) -> dict[str, float]:
    """A limit that is passed in the intact grid counts once more, since that is news beside any outage."""
    sizes: dict[str, float] = {}
    for _, _, pair in breaches:
        is_present = pair.contingency == INTACT and pair.kind in ("flow", "voltage") and pair.excess > 0
        for one in (member(pair.contingency, pair.limit), *[present(pair.limit)] * is_present):
            sizes[one] = max(sizes.get(one, 0.0), min(physical_size(pair), UNBOUNDED))
    return sizes


def present(limit: str) -> str:
    return f"{INTACT} {limit}"


def by_cause(breaches: Iterable[Breach]) -> list[list[Breach]]:
    """Group breaches that come worst first. A limit goes with the outage that is worst for it.

    So a reserve that is short after any of ten outages is one group, and so are the voltages that one outage pulls
    down. A branch that is overloaded in the intact grid has a group of its own.
    """
    groups: dict[tuple[str, str], list[Breach]] = {}
    cause_of: dict[str, tuple[str, str]] = {}
    for breach in breaches:
        pair, label = breach.pair, breach.pair.limit.partition(":")[0]
        is_own = label == "reserve" or (pair.contingency == INTACT and pair.kind == "flow")
        cause = (pair.limit, "") if is_own else (label.removeprefix("normal_"), pair.contingency)
        # What collapses with no outage does so after each.
        key = member(pair.contingency, pair.limit)
        cause = cause_of.setdefault(key, cause_of.get(member(INTACT, pair.limit), cause))
        groups.setdefault(cause, []).append(breach)
    return list(groups.values())


def weak_place(case: ContingencyResult) -> str:
    """Return what outages with no solution have in common if they have one cause."""
    if case.solves_up_to_percent is None:  # The intact grid is at fault, or the run is of an earlier release.
        return case.cause or case.id
    return case.weakest_buses[0] if case.weakest_buses else case.id
