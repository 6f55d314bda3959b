"""Tells apart installs that might compute differently. A version number alone would miss installs from git."""

import hashlib
from pathlib import Path

_NUMERICAL_PACKAGES = ("grid", "powerflow", "risk", "security")


def _source_digest() -> str:
    root = Path(__file__).parents[1]
    sources = [source for package in _NUMERICAL_PACKAGES for source in sorted((root / package).rglob("*.py"))]
    return hashlib.sha256("".join(source.read_text("utf-8") for source in sources).encode()).hexdigest()[:10]


FINGERPRINT = _source_digest()
