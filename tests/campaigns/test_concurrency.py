"""Several programs on one embedded profile, whose SQLite database has a single lock."""

import json

import pytest

from support.command import Shell


@pytest.mark.extended
def test_two_campaigns_at_once_both_finish_with_every_job_parsed(tmp_path):
    shell = Shell(tmp_path)
    words = ["csplattice", "run", "--lattice=fcc", "--relaxer=emt", "--protocol=fast", "--max-atoms=4", "--budget=7"]
    runs = [shell.start(*words, "--batch=2", "--max-jobs=1", "--json", *pair) for pair in (["Cu", "Au"], ["Ag", "Au"])]
    try:
        outputs = [run.communicate(timeout=800) for run in runs]
    finally:
        for run in runs:
            run.kill()
    assert [run.returncode for run in runs] == [0, 0], outputs
    assert [json.loads(out)["relaxations"] for out, _ in outputs] == [7, 7]
    assert "Total results: 0" in shell.run("verdi", "process", "list", "--process-state", "excepted")[0]
