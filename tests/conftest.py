"""Fixtures for every test."""

import os
from pathlib import Path

import pytest

pytest_plugins = ["aiida.tools.pytest_fixtures"]


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real and known-answer data."""
    folder = os.environ.get("CSPLATTICE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("CSPLATTICE_DATA does not name the folder of reference data")
    return Path(folder).resolve()
