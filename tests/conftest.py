from dataclasses import replace

import pytest
from servers import Postgres

from scopf_daemon.optimize import attempts


@pytest.fixture(scope="module")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.integration)])
def store_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/scopf.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def exact_search(monkeypatch):
    """For differences of costs, which would drown in the search's usual tolerance."""
    monkeypatch.setattr(attempts, "PARAMETERS", replace(attempts.PARAMETERS, cost_tolerance=2e-6))
