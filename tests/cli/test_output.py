"""Users' text stays text on the terminal, and a file that cannot be used is bad input."""

from click.testing import CliRunner

from aiida_csplattice.cli.main import main
from support.campaigns import run_campaign
from support.profiles import invoke

ESCAPE = "\x1b]0;title\x07"


def test_no_command_passes_on_a_control_character(aiida_profile, tmp_path):
    lattice, data = tmp_path / f"lat{ESCAPE}.in", tmp_path / f"data{ESCAPE}.extxyz"
    lattice.write_text("3.9 3.9 3.9 90 90 90\n0 .5 .5\n.5 0 .5\n.5 .5 0\n0 0 0 Cu,Au\n")
    data.write_text('1\nLattice="2.5 0 0 0 2.5 0 0 0 2.5" energy=0.5\nCu 0 0 0\n')
    uuid = run_campaign(lattice=str(lattice), label=f"mine{ESCAPE}", budget=2).uuid
    dry_run = ["run", "--lattice", lattice, "--relaxer", "emt", "--data", data, "--dry-run"]
    results = [
        invoke("list"),
        invoke("status", uuid),
        invoke(*dry_run),
        invoke("hull", f"absent{ESCAPE}.extxyz", status=2),
    ]
    for result in results:
        assert "title" in result.output
        assert "\x1b" not in result.output


def test_a_name_that_the_file_system_refuses_exits_2():
    result = CliRunner().invoke(main, ["report", "1", "--out", "x" * 5000])
    assert (result.exit_code, "too long" in result.stderr) == (2, True)
