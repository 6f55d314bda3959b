"""What a PSS/E file holds that no reader has asked for. Unless known to be harmless, it could hide a violation."""

from collections import defaultdict

from scopf_daemon.formats.networks.account import Account
from scopf_daemon.formats.networks.psse.layouts import OWNERS, Layout, numbered
from scopf_daemon.formats.networks.psse.records import Record, Source, as_number

_HARMLESS_SECTIONS = {
    *("zone", "owner", "inter-area transfer", "solver settings", "other studies", "modification code"),
    # Controls that the optimiser could have had, and costs that no unit has.
    *("adjustable shunt", "bus load", "adjustable load", "adjustable reactance", "cost curve"),
}
_NAMES_AND_OWNERS = f"NAME UUID OWNER {OWNERS}"
# The settings of a control are here for when it is off. One that is on has a warning, which speaks for them.
_HARMLESS_FIELDS = {
    "case": "BASFRQ TITLE1 TITLE2",
    "load": "AREA ZONE SCALE INTRPT LOADTYPE",
    "fixed shunt": "ID",
    "generator": "VS IREG NREG RMPCT ZR ZX GTAP WPF",
    "branch": "MET LEN",
    "system switching device": "NSTAT MET STYPE",
    "transformer": "NMETR VECGRP ZCOD",
    "impedances": "SBASE1-2 SBASE2-3 SBASE3-1 VMSTAR ANSTAR",
    "winding": "NOMV CONT NOD RMA RMI VMA VMI NTP CR CX CNXA",
    "area": "ISW PTOL",
    "two-terminal DC": "DELTI METER DCVMIN CCCITMX CCCACC",
    "bridge": "STP ND ID",
    "converter": "PWF MAXQ MINQ REMOT NREG RMPCT",
    "multi-section line": "MET",
    "switched shunt": f"ID VSWHI VSWLO NREG RMIDNT {numbered('S N B', 8)}",
    "substation": "IS LATI LONG SRG",
    "substation node": "VM VA",
    "substation switching device": "CKT TYPE NSTAT X",
    "cost curve": "LABEL COST COSTLIN COSTQUAD COSTEXP EXPN",
    "response": "H",
}
# Any other field has the default 0, or is blank.
_DEFAULTS = {
    **dict.fromkeys(f"ID CKT AREA ZONE OWNER SCALE VS ZX GTAP WPF MET VMSTAR PWF CCCACC NSTAT {OWNERS}".split(), 1.0),
    **dict.fromkeys(f"VSWHI VSWLO VM STYPE TYPE {numbered('S', 8)}".split(), 1.0),
    **dict.fromkeys(("RMPCT", "SBASE1-2", "SBASE2-3", "SBASE3-1"), 100.0),
    **{"RMA": 1.1, "VMA": 1.1, "RMI": 0.9, "VMI": 0.9, "NTP": 33, "NMETR": 2, "PTOL": 10, "STP": 0.00625, "H": 4},
    **{"CCCITMX": 20, "MAXQ": 9999, "MINQ": -9999, "BASFRQ": 60, "SRG": 0.1, "X": 1e-4},
}


def account_for(source: Source, account: Account) -> None:
    """Report each section that is not read, and each field that is neither read nor at its default."""
    read_alike: dict[tuple[Layout, int], list[Record]] = defaultdict(list)
    for record in source.records:
        if record.in_service and record.fields:
            read_alike[record.layout, record.used].append(record)
    for (layout, used), records in read_alike.items():
        if not used:
            places = [record.place for record in records]
            account.unused(f"{layout.table} data", places, harmless=layout.kind in _HARMLESS_SECTIONS)
            continue
        names = {column: name for name, column in layout.columns.items()}
        harmless = f"{_NAMES_AND_OWNERS} {_HARMLESS_FIELDS.get(layout.kind, '')}".split()
        for column in range(max(len(record.fields) for record in records)):
            if not used >> column & 1:
                name = names.get(column, "")
                title = layout.titles[column] if column < len(layout.titles) else f"field {column + 1}"
                holders = _holders(records, column, _DEFAULTS.get(name, 0) if name in harmless else 0)
                account.unused(f"{layout.table} {title}", holders, harmless=name in harmless)


def _holders(records: list[Record], column: int, default: float) -> list[str]:
    """Return the elements whose field is not at its default. Programs write 0 for one that they do not have."""
    given = [(record, record.fields[column]) for record in records if column < len(record.fields)]
    texts = {text for _, text in given}
    unusual = {text for text in texts if as_number(text.strip("'\" ") or "0") not in (0, default)}
    return [record.element or record.place for record, text in given if text in unusual] if unusual else []
