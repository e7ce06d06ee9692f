"""The manual names what exists, and no page or command escapes the tests."""

import re
from pathlib import Path

import click
import pytest
import yaml

from aiida_csplattice import api
from aiida_csplattice.cli.main import COMMANDS, main
from aiida_csplattice.settings.campaign import CampaignSettings
from support.manual import DOCS, Page, as_if_logging_were_set_up, program, spans

GUIDES = ["tutorial.md", *sorted(f"how-to/{path.name}" for path in (DOCS / "how-to").glob("*.md"))]


def options(command):
    return {name for parameter in command.params for name in parameter.opts if name.startswith("-")}


def options_in(text):
    return set(re.findall(r"(?<!\S)--?[a-z][\w-]*", text))


def resolve(command, words):
    """The command of a group that the first words name."""
    while isinstance(command, click.Group) and words:
        with as_if_logging_were_set_up():
            command = command.get_command(command.context_class(command), words[0])
        words = words[1:]
    return command


@pytest.mark.parametrize("name", GUIDES)
def test_every_guide_has_a_test_that_takes_all_of_it(name):
    assert any(f'with Page("{name}")' in path.read_text() for path in Path(__file__).parent.glob("test_*.py"))


def test_a_command_or_block_that_no_test_takes_is_a_failure():
    text = (
        "```console\n$ csplattice list\n$ new \\\n  --flag  # why\n```\n`csplattice status\nID`\n```toml\nx = 1\n```\n"
    )
    with pytest.raises(AssertionError, match="No test takes"), Page("made-up.md", text) as page:
        page.take("command", "list")
    assert page.left == [("command", "new --flag"), ("toml", "x = 1\n"), ("command", "csplattice status ID")]


@pytest.mark.parametrize("name", [*GUIDES, "reference/commands.md"])
def test_the_commands_and_options_that_the_prose_mentions_exist(name):
    anywhere = {"--help"}.union(*(options(resolve(main, [command])) for command in COMMANDS))
    for span in spans(Page(name).text):
        first, *rest = span.split()
        if first in ("csplattice", "verdi"):
            assert options_in(span) <= options(resolve(program(first), rest)), span
        else:
            assert options_in(span) <= (options(resolve(main, [first])) if first in COMMANDS else anywhere), span


def test_the_synopsis_of_every_command_parses_and_has_the_options_beside_it():
    with Page("reference/commands.md") as page:
        tables = page.text.partition("## Exit status")[0]
    seen = set()
    for synopses, meaning in re.findall(r"^\| (`.*?) \| (.*?) \|", tables, flags=re.MULTILINE):
        for name, *words in map(str.split, spans(synopses)):
            command = resolve(main, [name])
            assert options_in(" ".join(spans(meaning))) <= options(command)
            if words:
                Path("FILE").touch()
                command.make_context(name, words)
            seen.add(name)
    assert seen == set(COMMANDS)


def test_the_reference_lists_every_public_name_and_key():
    assert all(f"`{name}`" in Page("reference/api.md").text for name in api.__all__)
    with Page("reference/campaign.md") as page:
        assert all(f"`{key}`" in page.text for key in CampaignSettings.model_fields)
        assert CampaignSettings.parse(yaml.safe_load(page.take("yaml"))).selection.tolerance_meV == 0.5
