"""A file is written in the format that its name promises, or not at all."""

from pathlib import Path
from typing import NamedTuple

from scopf_daemon.grid.errors import InputError


class Output(NamedTuple):
    what: str
    endings: tuple[str, ...]


JSON = Output("JSON", (".json",))
HTML = Output("HTML", (".html", ".htm"))
SQLITE = Output("an SQLite file", (".db", ".sqlite", ".sqlite3"))
FOLDER = Output("a folder", ())

# Any other ending, such as .tmp, .out or .txt, promises nothing.
_PROMISES = {
    "a workbook": ".xlsx .xlsm .xlsb .xls .ods",
    "a table of text": ".csv .tsv .tab",
    "a binary table": ".parquet .pq .feather .arrow .orc .avro .h5 .hdf5 .nc .npy .npz .pkl .pickle",
    "a database": ".db .sqlite .sqlite3 .sql .mdb .accdb .duckdb",
    "a web page": ".html .htm .xhtml",
    "a document": ".pdf .doc .docx .odt .rtf .ppt .pptx .md .rst .tex",
    "a picture": ".png .jpg .jpeg .gif .svg .eps",
    "a network": ".m .mat .raw .rawx .sav .uct .ucte .xiidm .iidm .jiidm .biidm .rdf .epc .pwb .dgs",
    "another program's input": ".con .cont .aux .sub .mon .rop .inl",
    "an archive": ".zip .gz .gzip .tgz .tar .bz2 .xz .zst .7z .rar",
    "JSON": ".json",
    "JSON Lines": ".jsonl .ndjson",
    "XML": ".xml",
    "YAML": ".yaml .yml",
    "settings": ".toml .ini",
}


def check_name(path: Path, output: Output) -> None:
    ending = path.suffix.lower()
    promise = next((what for what, endings in _PROMISES.items() if ending in endings.split()), None)
    if promise and ending not in output.endings and not (output is FOLDER and path.is_dir()):
        cure = f"end it in {' or '.join(output.endings)}" if output.endings else "leave the ending out"
        raise InputError(f"{path}: the name promises {promise}, but {output.what} is written; {cure}")
