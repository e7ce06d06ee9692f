"""List the finished pw.x runs of the current AiiDA profile as CSV: their meshes, costs and energies.

python benchmarks/espresso_runs.py > runs.csv

The CPU time is pw.x's own count. Unlike a campaign's core-hours, it does not grow when other work shares the core.
"""

import csv
import re
import sys

from aiida import load_profile, orm

SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
COLUMNS = ("formula", "calculation", "mesh", "k_points", "scf_cycles", "scf_iterations", "cpu_s", "eV_per_atom")


def cpu_seconds(output: str) -> float:
    """Return the CPU time from pw.x's last line of timing, which reads like `4m37.73s CPU`."""
    clock = re.findall(r"PWSCF +:(.*)CPU", output)[-1]
    return sum(float(number) * SECONDS[unit] for number, unit in re.findall(r"([\d.]+)([dhms])", clock))


def row(run: orm.CalcJobNode) -> tuple[str | int, ...]:
    """Return the values of `COLUMNS` for one calculation."""
    output = run.outputs.retrieved.get_object_content("aiida.out")
    results, structure = run.outputs.output_parameters, run.inputs.structure
    iterations = [int(count) for count in re.findall(r"convergence has been achieved in +(\d+)", output)]
    return (
        structure.get_formula(),
        run.inputs.parameters["CONTROL"]["calculation"],
        "x".join(map(str, run.inputs.kpoints.get_kpoints_mesh()[0])),
        results["number_of_k_points"],
        len(iterations),
        sum(iterations),
        round(cpu_seconds(output)),
        f"{results['energy'] / len(structure.sites):.5f}",
    )


if __name__ == "__main__":
    load_profile()
    finished = {"attributes.process_label": "PwCalculation", "attributes.process_state": "finished"}
    query = orm.QueryBuilder().append(orm.CalcJobNode, filters=finished).order_by({orm.CalcJobNode: "id"})
    runs = [run for run in query.all(flat=True) if "output_parameters" in run.outputs]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(COLUMNS)
    writer.writerows(row(run) for run in runs if "energy" in run.outputs.output_parameters.get_dict())
