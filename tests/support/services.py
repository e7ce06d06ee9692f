"""Tests that need SevenNet or a program from outside Python skip without it, except where every one must run."""

import os
from importlib.util import find_spec

import pytest


def missing(reason):
    if os.environ.get("CSPLATTICE_REQUIRE_SERVICES") == "1":
        pytest.fail(f"{reason}, and CSPLATTICE_REQUIRE_SERVICES=1")
    pytest.skip(reason)


def need_sevennet():
    """For `extended` tests only: the README's test command does not install the mlip extra."""
    if find_spec("sevenn") is None:
        missing("SevenNet comes with the mlip extra")
