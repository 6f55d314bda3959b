"""How a command is told which store to use."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from sqlalchemy import URL

StudyOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Use this study's store. Default: study.toml, if it is here.")
]
StoreOption = Annotated[
    str | None, typer.Option(metavar="PLACE", help="Or this one: a state folder, an SQLite file or a URL.")
]

_USUAL_STUDY = Path("study.toml")


def store_url(study: Path | None, store: str | None) -> "URL":
    from scopf_daemon.formats.study import read_settings
    from scopf_daemon.store.engines import FILE_NAME, parse_url, sqlite_url, study_store

    if store is not None and "://" in store:
        return parse_url(store, "--store", Path())
    if store is not None:
        path = Path(store)
        is_folder = path.is_dir() if path.exists() else not path.suffix  # `restore` may have to make it
        return sqlite_url(path / FILE_NAME if is_folder else path)
    if study is None and not _USUAL_STUDY.exists():
        return study_store(None, Path("state"), _USUAL_STUDY)
    settings = read_settings(study or _USUAL_STUDY)
    return study_store(settings.store.url, settings.service.state, study or _USUAL_STUDY)
