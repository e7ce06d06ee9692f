"""Time and memory per relaxation of whole campaigns with an instant relaxer, and the time of commands on them.

python benchmarks/campaign_scaling.py [--budgets 400 4000] [--keep DIR]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COMMAND = [sys.executable, "-m", "timed_command"]
CAMPAIGN = ["Mo-Ta-W", "--lattice=bcc:3.2", "--relaxer=ase:instant:Instant", "--protocol=fast", "--max-atoms=9"]
NEVER_CONVERGE = ["--set=selection.tolerance_meV=0", "--max-jobs=1"]


def measure(folder: Path, *words: str) -> tuple[dict, float, float, float]:
    """Return a command's JSON, its seconds on the clock and on the processor, and its peak memory in MB."""
    environment = {**os.environ, "AIIDA_PATH": str(folder), "PYTHONPATH": str(Path(__file__).resolve().parent)}
    began = time.perf_counter()
    with subprocess.Popen([*COMMAND, *words, "--json"], cwd=folder, env=environment, stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    return json.loads(output), time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budgets", type=int, nargs="+", default=[400, 4000])
    parser.add_argument("--keep", type=Path, help="Keep the AiiDA profiles in this folder.")
    arguments = parser.parse_args()
    print("| Relaxations | Rounds | s each: all, bookkeeping | CPU s likewise | Peak MB |", end="")
    print(" `status` s | `report` s | Report MB | `export` s |\n|" + "---|" * 9)
    with tempfile.TemporaryDirectory() as scratch:
        for budget in arguments.budgets:
            folder = (arguments.keep or Path(scratch)).resolve() / str(budget)
            folder.mkdir(parents=True)
            run, wall, cpu, memory = measure(folder, "run", *CAMPAIGN, *NEVER_CONVERGE, "--budget", str(budget))
            method_wall, method_cpu = json.loads((folder / "method_seconds.json").read_text())
            status = measure(folder, "status", run["uuid"])[1]
            report = measure(folder, "report", run["uuid"], "--out", "report")[1]
            export = measure(folder, "export", run["uuid"], "-o", "campaign.aiida")[1]
            size, count = (folder / "report" / "report.html").stat().st_size / 1e6, run["relaxations"]
            cells = f"{wall / count:.3f}, {(wall - method_wall) / count:.3f} | "
            cells += f"{cpu / count:.3f}, {(cpu - method_cpu) / count:.3f} | "
            cells += f"{memory:.0f} | {status:.1f} | {report:.1f} | {size:.1f}"
            print(f"| {count} | {run['round']} | {cells} | {export:.1f} |", flush=True)


if __name__ == "__main__":
    main()
