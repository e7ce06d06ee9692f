from ase.build import bulk

from aiida_csplattice.cli.reading import print_reading, reading_lines, reading_payload
from aiida_csplattice.dataset.reading import Reading, Skipped, finding


def test_what_was_taken_and_left_out_is_printed_as_text(capsys):
    entries = [finding(bulk("W"), origin, energy=-13.0) for origin in ("a.xyz#1", "a.xyz#2", "runs/1")]
    print_reading(Reading(entries, [Skipped("[red]\x1b/OUTCAR", "cut off")], [finding(bulk("W"), "runs/2")]))
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.splitlines() == [
        "Took 3 structures from:",
        "  a.xyz (2)",
        "  runs/1",
        "Found 1 unfinished run, with no energy yet:",
        "  runs/2",
        "Left out 1:",
        "  [red] /OUTCAR: cut off",
    ]


def test_every_file_is_named_but_not_every_frame():
    skipped = [Skipped(origin.format(n), f"bad by {n}") for n in range(100) for origin in ("a.xyz#{}", "runs/{}")]
    lines = reading_lines(Reading([], skipped))
    assert sum("runs/" in line for line in lines) == 100
    assert "  a.xyz: 75 more, which --json lists" in lines
    assert len(reading_payload(Reading([], skipped))["left_out"]) == 200


def test_many_frames_with_one_reason_get_one_line():
    skipped = [Skipped(f"a.xyz#{n}", "it holds Ag" if n else "cut off") for n in range(40)]
    lines = reading_lines(Reading([], skipped))
    assert lines[-2:] == ["  a.xyz, 39 frames: it holds Ag", "  a.xyz#0: cut off"]
