import numpy as np
import pytest

from aiida_csplattice.io.dft.settings import commonest, mesh_settings, mismatches, vasp_settings

TITLES = {"Nb": "PAW_PBE Nb_pv 08Apr2002", "W": "PAW_PBE W 08Apr2002"}


def off_scale(group):
    return [mismatches(item, commonest(group)) for item in group]


def vasp(titles=TITLES, kspacing=0.2, **tags):
    return vasp_settings({"encut": 400, **tags}, titles, kspacing)


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (vasp(gga="Ps"), "functional PBEsol, not PBE"),
        (vasp(metagga="r2scan"), "functional r2SCAN, not PBE"),
        (vasp(ivdw=12), "functional PBE+D3(BJ), not PBE"),
        (vasp(ldau=True, ldauu=[3, 0]), "functional PBE+U, not PBE"),
        (vasp(lhfcalc=".TRUE.", hfscreen=0.2), "functional PBE+HF(0.25,0.2), not PBE"),
        (vasp({"W": "PAW_PBE W_sv 04Sep2015"}), "potential for W 'PAW_PBE W_sv 04Sep2015', not 'PAW_PBE W 08Apr2002'"),
        (vasp(encut=520), "cutoff 520 eV, not 400 eV"),
        (vasp(ispin=2), "spin polarisation on, not off"),
        (vasp(ismear=-5), "smearing tetrahedron, not methfessel-paxton"),
        (vasp(sigma=0.05), "smearing width 0.05 eV, not 0.2 eV"),
        (vasp(kspacing=0.4), "k-point spacing 0.4 1/Å, not 0.2 1/Å"),
        ({"code": "espresso", "encut_eV": 500}, "code espresso, not vasp"),
    ],
)
def test_each_difference_is_named(other, reason):
    assert mismatches(other, vasp()) == [reason]


@pytest.mark.parametrize(
    "other",
    [
        None,
        {"code": "vasp", "encut_eV": None, "relaxation": "full"},
        {"potentials": {"Nb": "Nb_pv"}},
        vasp(gga="PE", metagga="F", ldau=True, ldauu="0 0"),
        vasp({"Mo": "PAW_PBE Mo 08Apr2002"}),
        vasp(kspacing=0.17),
    ],
)
def test_what_is_no_difference(other):
    assert mismatches(other, vasp()) == mismatches(vasp(), other) == []


def test_hubbard_values_and_relaxation_are_compared():
    assert mismatches(vasp(ldau=True, ldauu=[4, 0], ldauj=[1, 0]), vasp(ldau=True, ldauu=[5, 0])) == [
        "U for Nb 3 eV, not 5 eV"
    ]
    assert mismatches({"relaxation": "volume"}, {"relaxation": "full"}) == ["relaxation volume, not full"]


def test_the_commonest_settings_set_the_scale():
    odd_potential = vasp({"W": "PAW_PBE W_sv 04Sep2015"})
    group = [vasp(gga="PS"), odd_potential, vasp(kspacing=0.19), vasp(kspacing=0.16), None, vasp({"Nb": TITLES["Nb"]})]
    assert [bool(reasons) for reasons in off_scale(group)] == [True, True, False, False, False, False]


@pytest.mark.parametrize("copies", [1, 9])
def test_an_end_member_needs_no_u_on_elements_that_it_lacks(copies):
    def oxide(**u):
        return vasp({name: f"PAW_PBE {name}" for name in u}, ldau=True, ldauu=list(u.values()))

    group = [oxide(Ni=5, O=0), oxide(Ni=6, O=0), oxide(Mg=0, Ni=6, O=0), *[oxide(Mg=0, O=0)] * copies]
    assert off_scale(group) == [["U for Ni 5 eV, not 6 eV"]] + [[]] * (2 + copies)
    assert mismatches(oxide(Ni=0, O=0), oxide(Ni=6, O=0))[0] == "functional PBE, not PBE+U"


def test_meshes_from_one_spacing_never_mismatch():
    rng = np.random.default_rng(0)
    for spacing in (0.13, 0.2, 0.3):
        for lengths in rng.uniform(2.5, 30, (200, 3)):
            mesh = np.ceil(2 * np.pi / lengths / spacing).astype(int)
            found = mesh_settings(np.diag(lengths), mesh.tolist())
            assert mismatches(found, {"kspacing": spacing}) == []
    assert mismatches(mesh_settings(3.2 * np.eye(3), [6, 6, 6]), {"kspacing": 0.13})
