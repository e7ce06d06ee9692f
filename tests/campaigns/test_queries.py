"""Questions to a real campaign: the commands, the Python calls, and the manual's recipes."""

import re

import pytest
from aiida import orm
from ase.io import read
from monty.serialization import loadfn
from pymatgen.analysis.phase_diagram import PhaseDiagram
from pymatgen.core import Composition

from aiida_csplattice.campaigns.queries import find_campaigns, load_hull
from aiida_csplattice.campaigns.results import read_results
from aiida_csplattice.campaigns.why import why
from aiida_csplattice.dataset.importing import read_data
from aiida_csplattice.io.models.potential_file import read_potential
from aiida_csplattice.lattice.ordering import Ordering
from support.campaigns import ancestors, run_campaign
from support.docstrings import modules_with_examples, needs_a_campaign, run_examples
from support.profiles import DOCS, csplattice, invoke, python_blocks


@pytest.fixture(scope="module")
def cuau(empty_profile):
    with empty_profile():
        yield run_campaign(label="cuau", budget=9, batch=3)


@pytest.fixture(scope="module")
def last(cuau):
    """The phase that was chosen last."""
    return read_results(cuau).phases[-1]


def test_campaigns_are_found_by_their_elements(cuau):
    assert [item["uuid"] for item in csplattice("find", "cu")["campaigns"]] == [cuau.uuid]
    assert [item.label for item in find_campaigns("Au-Cu", exactly=True)] == ["cuau"]
    assert find_campaigns(["Cu"], exactly=True) == find_campaigns(["Cu", "Ag"]) == []
    assert "AuCu3" in invoke("find", "Cu").stdout


def test_phases_and_decomposition_equal_pymatgens(cuau, tmp_path):
    csplattice("phases", "cuau", "--within", "inf", "-o", tmp_path / "entries.json")
    theirs = PhaseDiagram(loadfn(tmp_path / "entries.json"))
    assert {row["uuid"] for row in csplattice("phases", "cuau")["phases"]} == {
        e.entry_id for e in theirs.stable_entries
    }
    near = {entry.entry_id for entry in theirs.all_entries if theirs.get_e_above_hull(entry) <= 0.02}
    assert {phase.uuid for phase in load_hull(cuau.uuid).within(20)} == near
    shares = {entry.entry_id: share for entry, share in theirs.get_decomposition(Composition("Cu0.6Au0.4")).items()}
    found = csplattice("decompose", "Cu0.6Au0.4", "cuau")["phases"]
    assert {row["uuid"]: row["atom_fraction"] for row in found} == pytest.approx(shares)


def test_the_hull_of_a_round_is_the_one_that_the_campaign_stored(cuau):
    for node in cuau.created("hull").all(flat=True):
        then = load_hull("cuau", round=node.base.attributes.get("round"))
        assert {phase.uuid for phase in then.stable()} == {phase["uuid"] for phase in node.stable}
        assert len(then.within()) == node.base.attributes.get("n_structures")


def test_why_names_the_potential_that_made_the_prediction(cuau, last, tmp_path):
    story = why(last.uuid[:8])
    csplattice("potential", "cuau", "--round", story.round, "-o", tmp_path / "potential.json")
    (energy,) = read_potential(tmp_path / "potential.json").energies([Ordering.from_key(last.key)])
    assert story.proposal.predicted_eV_per_atom == pytest.approx(energy / len(last.atoms))
    assert set(story.proposal.trained_on) == {p.uuid for p in read_results(cuau).phases if p.round < story.round}
    named = {story.start, story.relaxation.job, story.proposal.potential, story.proposal.candidates}
    assert named | set(story.proposal.trained_on) <= {node.uuid for node in ancestors(orm.load_node(last.uuid))}
    assert why(story.start) == story
    shown = invoke("why", last.uuid).stdout
    assert story.relaxation.job in shown and story.relaxation.calculations[-1] in shown


@pytest.mark.parametrize("name", ["POSCAR", "phase.cif"])
def test_one_structure_is_written(last, tmp_path, name):
    csplattice("structure", last.uuid, "-o", tmp_path / name)
    atoms = read(tmp_path / name)
    assert (sorted(atoms.symbols), atoms.get_volume()) == (
        sorted(last.atoms.symbols),
        pytest.approx(last.atoms.get_volume()),
    )


def test_an_atat_run_reads_back(cuau, tmp_path):
    rows = csplattice("phases", "cuau", "--within", "inf", "--atat", tmp_path / "run")["phases"]
    energies = [entry.energy for entry in read_data(tmp_path / "run").records]
    assert sorted(energies) == pytest.approx(sorted(row["energy_eV"] for row in rows if row["lattice"]))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("why cuau", "No structure in this profile"),
        ("why 99999999999999999999", "No structure in this profile"),
        ("why %%%%%%%%", "No structure in this profile"),
        ("phases nothing", "No campaign in this profile"),
        ("phases cuau --within -1", "zero or more"),
        ("phases cuau --within nan", "zero or more"),
        ("phases cuau --round 99", "none for round 99"),
        ("potential cuau --round 0", "not 0"),
        ("decompose AgCu cuau", "has no Ag"),
        ("decompose cu3au cuau", "not a formula"),
        ("decompose Cu0 cuau", "not a formula"),
        ("find Xy", "Xy"),
    ],
)
def test_a_bad_question_gets_its_cause(cuau, words, cause):
    assert cause in csplattice(*words.split(), status=2)["error"]


def test_the_manuals_recipes(cuau):
    found = {}
    exec(python_blocks("how-to/queries.md"), found)
    assert found["uuids"] == {cuau.uuid}
    assert {row[0] for row in found["close"]} == {phase.uuid for phase in found["near"]}
    assert sorted(found["errors"]) == [item.number for item in read_results(cuau).campaigns[0].rounds]
    assert set(found["chosen"]) == {uuid for uuid, start in cuau.starts.items() if start.round == 1}


@pytest.mark.parametrize("module", [name for name in modules_with_examples() if needs_a_campaign(name)])
def test_the_examples_in_the_docstrings(cuau, module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(module)


def test_the_manuals_drawing_shows_links_that_the_graph_has(cuau):
    def kind(node):
        return node.process_label if isinstance(node, orm.ProcessNode) else type(node).__name__

    pairs = (
        orm.QueryBuilder().append(orm.Node, tag="from", project="*").append(orm.Node, with_incoming="from", project="*")
    )
    drawn = re.findall(r"<title>(\w+) to (\w+)</title>", (DOCS / "images" / "provenance.svg").read_text())
    assert drawn
    assert set(drawn) <= {(kind(source), kind(target)) for source, target in pairs.all()}
