"""Submit a campaign to the daemon from Python.

verdi daemon start
verdi run submit.py
"""

from aiida.engine import submit
from aiida.plugins import WorkflowFactory

builder = WorkflowFactory("csplattice.hull").get_builder_from_protocol(
    ["Cu", "Au"],
    "fcc",
    relaxer="emt",  # or a mapping, such as the one in vasp.yaml
    protocol="fast",
    overrides={"label": "cu-au-submitted", "max_atoms": 4, "budget": 7},
)
node = submit(builder)
print(f"Submitted {node.pk}. Follow it with `csplattice status {node.pk}`.")
