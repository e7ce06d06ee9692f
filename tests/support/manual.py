"""Take the commands and code of the manual from its pages, and run them in this process."""

import json
import re
import shlex
from contextlib import contextmanager
from importlib.metadata import entry_points
from pathlib import Path
from unittest.mock import patch

import click
from aiida.manage import get_manager
from click.testing import CliRunner

from aiida_csplattice.campaigns.launch import close_run
from aiida_csplattice.workflows.campaign import Campaign

ROOT = Path(__file__).parents[2]
DOCS, EXAMPLES = ROOT / "docs", ROOT / "examples"

_FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", flags=re.DOTALL | re.MULTILINE)


def program(name):
    """The click command behind an installed program."""
    (entry,) = entry_points(group="console_scripts", name=name)
    return entry.load()


def as_if_logging_were_set_up():
    """Keep verdi's options from changing how AiiDA logs for the rest of the process."""
    return patch("aiida.common.log.CLI_ACTIVE", True)


def call(name, *words):
    """Run a program, which must succeed, and return its standard output."""
    with as_if_logging_were_set_up():
        result = CliRunner().invoke(program(name), [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == 0, f"{name} {words} exited {result.exit_code}\n{result.output}"
    assert "Traceback" not in result.stderr, result.stderr
    return result.stdout


def spans(text):
    """The pieces of code within the prose."""
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", _FENCE.sub("", text))]


def _pieces(text):
    """Yield each command and each block of code, with its kind. A command's bare name in the prose is no command."""
    for kind, block in _FENCE.findall(text):
        if kind in ("sh", "console"):
            for line in re.sub(r"\s*\\\n\s*", " ", block).splitlines():
                yield "command", line.removeprefix("$ ").partition("  #")[0].strip()
        elif kind != "text":
            yield kind, block
    yield from (("command", span) for span in spans(text) if re.match(r"csplattice \w+ ", span))


class Page:
    """A page's commands and blocks. Used in a `with`, it fails at the end unless each of them has been taken.

    A piece is asked for by a `part` of its text; of several, the first that is not taken yet is meant. In a command,
    `swap` replaces whole words, such as ID. The `more` words follow the page's own, and so override its options.
    """

    def __init__(self, name, text=None):
        self.name, self.text = name, (DOCS / name).read_text(encoding="utf-8") if text is None else text
        self.pieces = list(_pieces(self.text))
        self.left, self.swap = list(self.pieces), {}

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        assert error or not self.left, f"No test takes these from {self.name}: {self.left}"

    def take(self, kind, part=""):
        piece = next((each for each in [*self.left, *self.pieces] if each[0] == kind and part in each[1]), None)
        assert piece, f"{self.name} has no {kind} with {part!r}"
        if piece in self.left:
            self.left.remove(piece)
        return piece[1]

    def leave(self, kind, *, to):
        """Leave all blocks of a kind to another test file, which must name this page."""
        assert f'("{self.name}")' in (ROOT / "tests" / to).read_text(encoding="utf-8")
        self.left = [piece for piece in self.left if piece[0] != kind]

    def words(self, part):
        typed = shlex.split(self.take("command", part))
        swapped = (self.swap.get(word, word) for word in typed)
        return [word for item in swapped for word in (item if isinstance(item, list) else [item])]

    def show(self, part, *more):
        """Run a command, and return what it shows to people."""
        return call(*self.words(part), *more)

    def run(self, part, *more):
        """Run a command with --json, and return the one object that it prints."""
        return json.loads(self.show(part, *more, "--json"))

    def hold(self, part, *more):
        """Run a command that needs a DFT code as far as its WorkChain, which is checked and stored but never steps."""
        with patch("aiida_csplattice.cli.session.launch_and_report", _store_only):
            return Campaign.find(self.show(part, *more))

    def save(self, part, name):
        """Write a YAML block to a file."""
        Path(name).write_text(self.take("yaml", part), encoding="utf-8")

    def python(self, part):
        """Run a Python block, and return its variables."""
        variables = {}
        exec(self.take("python", part), variables)
        return variables


def _store_only(launch, **_):
    node = get_manager().create_runner(communicator=None).instantiate_process(launch.process, **launch.inputs).node
    close_run(node, "The test has no DFT code to run it with.")
    click.echo(node.uuid)


@contextmanager
def new_user(aiida_config_factory, folder):
    """Begin with no AiiDA profile, so that the first command makes the embedded one."""
    manager = get_manager()
    before = manager.get_profile()
    manager.unload_profile()
    try:
        with aiida_config_factory(folder):
            try:
                yield
            finally:
                manager.unload_profile()
    finally:
        manager.load_profile(before)
