"""The order of the sections and of their fields, by revision."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

REVISIONS = range(29, 36)


@dataclass(frozen=True, eq=False)
class Layout:
    kind: str  # of record
    columns: Mapping[str, int]  # by the names of the RAW format
    table: str  # the file's own words for the section and its fields, for messages
    titles: Sequence[str]
    counted_by: str = "line"

    @classmethod
    def of(cls, kind: str, names: str = "", table: str = "") -> "Layout":
        titles = names.split()
        return cls(kind, {name: column for column, name in enumerate(titles)}, table or kind, titles)


def numbered(names: str, last: int) -> str:
    """Return "N1 B1 N2 B2" for "N B" and 2."""
    return " ".join(f"{name}{number}" for number in range(1, last + 1) for name in names.split())


HEADER = Layout.of("case", "IC SBASE REV XFRRAT NXFRAT BASFRQ TITLE1 TITLE2")
OWNERS = numbered("O F", 4)

_THREE_RATES, _TWELVE_RATES = numbered("RATE", 3), numbered("RATE", 12)
_MACHINE = "MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
_BRIDGE = "IP NB ANMX ANMN RC XC EBAS TR TAP"
_CONVERTER = "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ REMOT"
_FACTS = "NAME I J MODE PDES QDES VSET SHMX TRMX VTMN VTMX VSMX IMX LINX"

# Each layout holds from its revision until the next one given. Revision 34 has its node numbers at the ends.
_LAYOUTS: dict[str, dict[int, str]] = {
    "bus": {
        29: "I NAME BASKV IDE GL BL AREA ZONE VM VA OWNER",
        31: "I NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO EVHI EVLO",
    },
    "load": {
        29: "I ID STATUS AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT",
        34: "I ID STATUS AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENF LOADTYPE",
    },
    "fixed shunt": {31: "I ID STATUS GL BL"},
    "generator": {
        29: f"I ID PG QG QT QB VS IREG {_MACHINE} {OWNERS} WMOD WPF",
        34: f"I ID PG QG QT QB VS IREG {_MACHINE} {OWNERS} WMOD WPF NREG",
        35: f"I ID PG QG QT QB VS IREG NREG {_MACHINE} BASLOD {OWNERS} WMOD WPF",
    },
    "branch": {
        29: f"I J CKT R X B {_THREE_RATES} GI BI GJ BJ ST LEN {OWNERS}",
        31: f"I J CKT R X B {_THREE_RATES} GI BI GJ BJ ST MET LEN {OWNERS}",
        34: f"I J CKT R X B NAME {_TWELVE_RATES} GI BI GJ BJ ST MET LEN {OWNERS}",
    },
    "system switching device": {34: f"I J CKT X {_TWELVE_RATES} ST NSTAT MET STYPE NAME"},
    "transformer": {29: f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {OWNERS} VECGRP ZCOD"},
    "impedances": {29: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "winding": {
        29: f"WINDV NOMV ANG {_THREE_RATES} COD CONT RMA RMI VMA VMI NTP TAB CR CX CNXA",
        34: f"WINDV NOMV ANG {_TWELVE_RATES} COD CONT RMA RMI VMA VMI NTP TAB CR CX CNXA NOD",
        35: f"WINDV NOMV ANG {_TWELVE_RATES} COD CONT NOD RMA RMI VMA VMI NTP TAB CR CX CNXA",
    },
    "area": {29: "I ISW PDES PTOL ARNAME"},
    "two-terminal DC": {29: "NAME MDC RDC SETVL VSCHD VCMOD RCOMP DELTI METER DCVMIN CCCITMX CCCACC"},
    "bridge": {
        29: f"{_BRIDGE} TMX TMN STP IC IF IT ID XCAP",
        34: f"{_BRIDGE} TMX TMN STP IC IF IT ID XCAP ND",
        35: f"{_BRIDGE} TMX TMN STP IC ND IF IT ID XCAP",
    },
    "VSC DC": {29: f"NAME MDC RDC {OWNERS}"},
    "converter": {29: f"{_CONVERTER} RMPCT", 34: f"{_CONVERTER} RMPCT NREG", 35: f"{_CONVERTER} NREG RMPCT"},
    "impedance correction": {29: "I"},  # The points follow.
    "multi-terminal DC": {29: "NAME NCONV NDCBS NDCLN MDC VCONV VCMOD VCONVN"},
    "terminal": {29: f"{_BRIDGE} TPMX TPMN TSTP SETVL DCPF MARG CNVCOD"},
    "multi-section line": {29: f"I J ID {numbered('DUM', 9)}", 31: f"I J ID MET {numbered('DUM', 9)}"},
    "zone": {29: "I ZONAME"},
    "inter-area transfer": {29: "ARFROM ARTO TRID PTRAN"},
    "owner": {29: "I OWNAME"},
    "FACTS": {
        29: f"{_FACTS} OWNER SET1 SET2 VSREF",
        30: f"{_FACTS} RMPCT OWNER SET1 SET2 VSREF REMOT MNAME",
        34: f"{_FACTS} RMPCT OWNER SET1 SET2 VSREF REMOT MNAME NREG",
        35: f"{_FACTS} RMPCT OWNER SET1 SET2 VSREF REMOT NREG MNAME",
    },
    "switched shunt": {
        29: f"I MODSW VSWHI VSWLO SWREM RMIDNT BINIT {numbered('N B', 8)}",
        30: f"I MODSW VSWHI VSWLO SWREM RMPCT RMIDNT BINIT {numbered('N B', 8)}",
        32: f"I MODSW ADJM STAT VSWHI VSWLO SWREM RMPCT RMIDNT BINIT {numbered('N B', 8)} NREG",
        35: f"I ID MODSW ADJM STAT VSWHI VSWLO SWREM NREG RMPCT RMIDNT BINIT {numbered('S N B', 8)}",
    },
    "GNE": {29: "NAME MODEL NTERM"},
    "GNE status": {29: "STAT"},
    "induction machine": {29: "I ID STAT SCODE DCODE AREA ZONE OWNER TCODE BCODE MBASE RATEKV PCODE PSET"},
    "substation": {34: "IS NAME LATI LONG SRG"},
    "substation node": {34: "NI NAME I STATUS VM VA"},
    "substation switching device": {34: f"NI NJ CKT NAME TYPE STATUS NSTAT X {_THREE_RATES}"},
    "substation terminal": {34: "I NI TYPE"},  # The equipment's own key follows.
}
# The further lines of a record count to its section.
_SECTION_OF = {
    "impedances": "transformer",
    "winding": "transformer",
    "bridge": "two-terminal DC",
    "converter": "VSC DC",
}


def layouts_of(revision: int) -> dict[str, Layout]:
    return {
        kind: Layout.of(kind, by_revision[max(since)], _SECTION_OF.get(kind, kind))
        for kind, by_revision in _LAYOUTS.items()
        if (since := [first for first in by_revision if first <= revision])
    }


def sections_of(revision: int) -> list[str]:
    order = {
        "bus": True,
        "load": True,
        "fixed shunt": revision >= 31,
        "generator": True,
        "branch": True,
        "system switching device": revision >= 34,
        "transformer": True,
        "area": True,
        "two-terminal DC": True,
        "VSC DC": True,
        "impedance correction": True,
        "multi-terminal DC": True,
        "multi-section line": True,
        "zone": True,
        "inter-area transfer": True,
        "owner": True,
        "FACTS": True,
    }
    sections = [name for name, is_there in order.items() if is_there]
    sections.insert(len(sections) if revision >= 31 else sections.index("impedance correction"), "switched shunt")
    return sections + ["GNE"] * (revision >= 32) + ["induction machine"] * (revision >= 33)
