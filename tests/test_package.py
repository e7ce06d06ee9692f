"""What installers, AiiDA and its plugin registry read."""

import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import yaml

import aiida_csplattice

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_version_is_the_same_everywhere():
    cited = yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"]
    assert PROJECT["version"] == cited == aiida_csplattice.__version__


def test_every_entry_point_loads_and_has_the_prefix():
    for group, entries in PROJECT["entry-points"].items():
        for name, value in entries.items():
            assert name.split(".")[0] == "csplattice"
            assert callable(EntryPoint(name, value, group).load())
