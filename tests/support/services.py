"""Tests that need a program from outside Python skip without it, except where every one must run."""

import os

import pytest


def missing(reason):
    if os.environ.get("CSPLATTICE_REQUIRE_SERVICES") == "1":
        pytest.fail(f"{reason}, and CSPLATTICE_REQUIRE_SERVICES=1")
    pytest.skip(reason)
