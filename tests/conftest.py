"""Fixtures for every test."""

import gc
import os
import sys
from pathlib import Path

import pytest

pytest_plugins = ["aiida.tools.pytest_fixtures"]

SLOW_FOLDERS = {"campaigns", "workflows", "docs", "cli"}


def pytest_collection_finish():
    """With every library loaded, looking for garbage as often as usual takes a tenth of the time."""
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)


def pytest_collection_modifyitems(items):
    """Put the slow files first, so that no worker is left alone with one at the end."""
    here = Path(__file__).parent
    items.sort(key=lambda item: item.path.relative_to(here).parts[0] not in SLOW_FOLDERS)


@pytest.fixture(autouse=True)
def only_the_dev_extra(request):
    """Hide SevenNet from all but the extended tests, so that a test which needs it fails on every machine."""
    with pytest.MonkeyPatch.context() as patch:
        if request.node.get_closest_marker("extended") is None:
            patch.setitem(sys.modules, "sevenn", None)
        yield


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real and known-answer data."""
    folder = os.environ.get("CSPLATTICE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("CSPLATTICE_DATA does not name the folder of reference data")
    return Path(folder).resolve()
