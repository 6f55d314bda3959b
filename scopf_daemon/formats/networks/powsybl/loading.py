"""Files handed to pypowsybl, after the checks that it does not make."""

import io
import json
import logging
import re
import zipfile
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

from scopf_daemon.formats.archives import check_xml, first_character, unpack
from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.text import decode_text
from scopf_daemon.grid.errors import InputError

_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")
_BINARY_MARKS = (b"Binary IIDM", b"\x28\xb5\x2f\xfd")  # The second is Zstandard's, whose expansion has no bound here.


def model_parts(files: Sequence[File], name: str) -> list[File]:
    """Return the model's files in UTF-8, each with the ending that its content calls for."""
    parts = sorted(found for file in files for part in unpack(file) if (found := _cleaned(part)))
    if not parts:
        raise InputError(f"{name}: holds no CGMES, UCTE or XIIDM model")
    if len(parts) > 1 and any(part.suffix != ".xml" for part in parts):
        raise InputError(f"{name}: holds several networks; only a CGMES model may come in parts")
    return parts


def load_model(parts: Sequence[File], name: str) -> tuple[Any, dict[str, Any]]:
    """Return pypowsybl's network, and its report of the import."""
    logging.getLogger("powsybl").setLevel(logging.CRITICAL)
    try:
        logging.disable(logging.WARNING)  # it warns of its own optional extras on import
        import pypowsybl
    except ImportError:
        cure = 'install the extra, as in: pip install ".[powsybl]"'
        raise InputError(f"{name}: CGMES, UCTE and XIIDM need pypowsybl; {cure}") from None
    finally:
        logging.disable(logging.NOTSET)
    archive, report, is_cgmes = io.BytesIO(), pypowsybl.report.ReportNode(), parts[0].suffix == ".xml"
    with zipfile.ZipFile(archive, "w") as packed:
        for number, part in enumerate(parts):
            packed.writestr(f"{number}_{part.name}" if is_cgmes else f"grid{part.suffix}", part.content)
    try:
        network = pypowsybl.network.load_from_binary_buffer(io.BytesIO(archive.getvalue()), report_node=report)
    except pypowsybl.PyPowsyblError as error:
        hint = "; a CGMES model needs its EQ, TP, SSH and boundary files in one folder or zip" * is_cgmes
        raise InputError(f"{name}: pypowsybl cannot read it: {one_line(str(error))[:400]}{hint}") from None
    return network, json.loads(report.to_json())


def _cleaned(file: File) -> File | None:
    start, stem = first_character(file.content), re.sub(r"[^\w-]", "_", PurePosixPath(file.name).stem)
    if file.content.startswith(_BINARY_MARKS):
        raise InputError(f"{file.name}: binary IIDM and Zstandard files are not read; save the network as XIIDM")
    if start == b"<":
        check_xml(file)
    elif start not in (b"#", b"{"):
        return None
    text = decode_text(file.content, file.name, fallback_encoding="cp1252")
    if start == b"<":
        text = _DECLARATION.sub('<?xml version="1.0" encoding="UTF-8"?>', text)
        suffix = ".xml" if re.search(r"<\w+:RDF\b", text[: 2**16]) else ".xiidm"
    else:
        suffix, text = (".jiidm", text) if start == b"{" else (".uct", re.sub(r"\n\s*\n", "\n", text.lstrip()))
    return File(stem + suffix, text.encode())
