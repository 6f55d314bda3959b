"""Network files as we read them, against a peer's reading: the intact power flow, and the N-1 violations."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.readers.judge import Ending, judge
from benchmarks.support.inputs import SHARED
from benchmarks.support.report import Report, Skipped, progress

_ENDINGS_OF_FILES = {".json", ".mat", ".raw", ".rawx", ".uct", ".ucte", ".xiidm", ".iidm", ".jiidm", ".xml", ".zip"}
_MOST_OUTAGES, _QUICK_OUTAGES = 30, 5


def run(quick: bool, paths: Sequence[Path] = (), most_outages: int | None = None) -> Report:
    paths = paths or [SHARED / "data" / "other_formats"]
    if absent := [path for path in paths if not path.exists()]:
        raise Skipped(f"{absent[0]} is absent; name files or folders with --networks")
    if most_outages is None:
        most_outages = _QUICK_OUTAGES if quick else _MOST_OUTAGES
    report = Report("Readers against their peers", ("File", "Ending", "Outages", "Largest difference", "What is said"))
    counts = Counter[Ending]()
    for path in paths:
        for case in cases_in(path):
            name, verdict = str(case.relative_to(path.parent)), judge(case, most_outages)
            progress(f"  {name}: {verdict.ending}")
            counts[verdict.ending] += 1
            texts = (text.replace("|", "/") for text in (verdict.difference, verdict.said))
            report.add(name, verdict.ending, verdict.outages, *texts)
            report.require(verdict.ending not in (Ending.SILENT, Ending.CRASH), f"{name}: {verdict.ending}")
    report.require(bool(counts), "no network file was found")
    report.notes.append(f"{counts.total()} files. " + "; ".join(f"{one}: {counts[one]}" for one in Ending) + ".")
    return report


def cases_in(path: Path) -> Iterator[Path]:
    """A folder's CGMES profiles are one case, for which the folder stands."""
    if not path.is_dir():
        yield path
        return
    entries = sorted(path.iterdir())
    profiles = [one for one in entries if one.suffix.lower() == ".xml" and b":RDF" in one.read_bytes()[: 2**16]]
    if profiles:
        yield path
    for entry in entries:
        is_network = Path(entry.name.lower().removesuffix(".gz")).suffix in _ENDINGS_OF_FILES
        if entry.is_dir() or (is_network and entry not in profiles):
            yield from cases_in(entry)
