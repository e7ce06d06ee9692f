"""Commands in this process, on the loaded profile, and the examples of the manual."""

import json
import re
from pathlib import Path

from click.testing import CliRunner

from aiida_csplattice.cli.main import main

DOCS = Path(__file__).parents[2] / "docs"


def invoke(*words, status=0):
    result = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def csplattice(*words, status=0):
    """Run the command with --json, and return the one object that it prints."""
    return json.loads(invoke(*words, "--json", status=status).stdout)


def python_blocks(page):
    """The Python examples of a page of the manual, as one program."""
    return "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), flags=re.DOTALL))
