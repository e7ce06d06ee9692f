"""The examples in docstrings run. Those that need a stored campaign do so in campaigns/test_queries.py."""

import shutil
from pathlib import Path

import pytest

from support.docstrings import modules_with_examples, needs_a_campaign, run_examples


@pytest.mark.parametrize("module", [name for name in modules_with_examples() if not needs_a_campaign(name)])
def test_the_examples(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).parent / "fixtures/0.2.0/potential.json", tmp_path)
    run_examples(module)
