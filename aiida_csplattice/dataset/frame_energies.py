"""Energies that structures carry under another key than ``energy``, or in another unit than eV per cell."""

from collections.abc import Sequence
from numbers import Real

from aiida_csplattice.dataset.reading import VACANT_SITES, Finding, Skipped
from aiida_csplattice.dataset.records import Record, Start
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.structures.names import source_of
from aiida_csplattice.io.tables.columns import Column, EnergyChoice, energy_unit
from aiida_csplattice.io.tables.headers import EnergyUnit, read_header

#: The settings of energies that are counted from the elements. They keep these off a hull of total energies.
FORMATION_SCALE = {"code": "formation energies"}
#: icet's name for the formation energy in eV per site, vacant sites included.
MIXING_ENERGY = "mixing_energy"
_UNIT_KEYS = ("energy_unit", "energy_units")


def with_chosen_key(found: Sequence[Finding], choice: EnergyChoice) -> tuple[list[Finding], list[str]]:
    """Take the energies of frames from the key and in the unit that the user or the frame names. Return notes too.

    The output of a DFT code is left alone, since its energy and unit are not in doubt.
    """
    results: list[Finding] = []
    notes: dict[str, None] = {}
    for item in found:
        if not isinstance(item, Skipped) and (chosen := _chosen_energy(item, choice)):
            item, note = chosen
            notes[note] = None
        results.append(item)
    return results, list(filter(None, notes))


def with_mixing_energies(found: Sequence[Finding]) -> tuple[list[Finding], list[str]]:
    """Give structures their ``mixing_energy``, unless there are total energies, whose zero is another."""
    if any(isinstance(item, Record) and item.settings != FORMATION_SCALE for item in found):
        return list(found), []
    results: list[Finding] = []
    notes: dict[str, None] = {}
    for item in found:
        if (
            isinstance(item, Start)
            and item.purpose == "data"
            and isinstance(value := item.crystal.info.get(MIXING_ENERGY), Real)
        ):
            sites = item.natoms + item.crystal.info.get(VACANT_SITES, 0)
            notes[f"{source_of(item.origin)}: took '{MIXING_ENERGY}', in eV per site as icet has it."] = None
            item = record_of(item, float(value) * sites, is_formation=True)
        results.append(item)
    return results, list(notes)


def record_of(structure: Record | Start, energy: float, *, is_formation: bool) -> Record:
    """Return a structure that was read as a record with this energy, in eV for the cell."""
    settings = dict(FORMATION_SCALE) if is_formation else None
    return Record.from_atoms(
        structure.crystal, purpose="data", origin=structure.origin, energy=energy, settings=settings
    )


def _chosen_energy(item: Record | Start, choice: EnergyChoice) -> tuple[Finding, str] | None:
    """Return the structure with the energy that is asked for, and a note; None if it is to stay as it is."""
    is_whole_file = source_of(item.origin) == item.origin  # such as an ATAT folder or an OUTCAR
    if is_whole_file or (isinstance(item, Record) and item.settings and choice.column in (None, "energy")):
        return None
    values = {key.lower(): value for key, value in item.crystal.info.items()}
    own_units = [str(values[key]) for key in _UNIT_KEYS if key in values]
    key, source = choice.column or "energy", source_of(item.origin)
    value = item.energy if key == "energy" and isinstance(item, Record) else values.get(key.lower())
    if not isinstance(value, Real):
        has_another = choice.column is not None and isinstance(item, Record)
        return (Skipped(item.origin, f"it has no number under {key!r}"), "") if has_another else None
    if choice.column is None and choice.unit is None and not own_units:
        return None
    if key.lower() == MIXING_ENERGY and choice.unit is None:
        unit, atoms = EnergyUnit("eV", "atom"), item.natoms + values.get(VACANT_SITES, 0)
    else:
        try:
            unit = energy_unit([Column(key, []), Column("unit", own_units)], 0, "", choice)
        except InputError as error:
            raise InputError(f"{source}: {error}.") from None
        atoms = item.natoms
    for name in [name for name in item.crystal.info if name.lower() in _UNIT_KEYS]:
        del item.crystal.info[name]  # files that are written from this structure have eV
    record = record_of(item, unit.in_ev(float(value), atoms), is_formation=read_header(key).is_formation)
    return record, f"{source}: took {key!r}, in {unit}."
