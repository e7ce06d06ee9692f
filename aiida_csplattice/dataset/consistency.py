"""Notice energies that cannot be meant as they stand: given per atom, counted from two zero points, or far too low."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from aiida_csplattice.dataset.reading import Skipped
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.structures.names import source_of
from aiida_csplattice.lattice.mapping.reasons import common_lattice

#: Energies are surely, or likely, per atom when that reading leaves this share of the scatter that the other leaves.
_PER_ATOM_SURE, _PER_ATOM_LIKELY = 0.3, 0.7
#: Total energies of metals and compounds lie further below zero than this (eV/atom).
_BOUND_ATOM = 1.0
#: Energies are on another level than the rest when they lie this many times the scatter away.
_GAP_OVER_SCATTER = 8.0
#: A gap that parts one file from the others is no accident of the split, so a smaller multiple will do, from this gap.
_FILE_GAP_OVER_SCATTER, _LEAST_FILE_GAP = 5.0, 0.15
#: The least gap (eV/atom) between two zero points on one lattice, and a gap too wide for two polymorphs.
_LEAST_GAP, _SURE_GAP = 0.08, 1.0
#: No structure lies this far (eV/atom) below all others on its sites, and this far from others that are as dense.
_DEEPEST_ORDER, _FURTHEST_POLYMORPH = 0.4, 0.7
_SAME_VOLUME = 0.05
#: No formation energy reaches this (eV/atom). Fluorides and oxides reach -4.5, and intermetallics -1.3.
_WIDEST_SPREAD, _DEEPEST_ALLOY = 5.0, 1.8
_ANIONS = frozenset(["H", "N", "O", "F", "P", "S", "Cl", "As", "Se", "Br", "Te", "I"])
#: A group of fewer structures than this may be real outliers, and is held to the wider gap.
_SMALL_GROUP = 5
#: Two energies of one ordering (eV/atom) draw a warning, or are further apart than spin states and relaxation put them.
_REPEAT_WARNING, _REPEAT_ERROR = 0.02, 0.3
#: Energies are compared only where atom fractions come this close: groups, and single structures with a fit.
_NEARBY, _IN_REACH = 0.07, 0.26
_SAMPLE = 15  # structures of a group whose lattice is looked up
_TRUST = "If they are right as they stand, use --trust-energies, or in a campaign --set trust_energies=true."
_TWO_ZEROS = "The data seem to have two zero points of energy"
_ADVICE = "Use data of one source, and give those of a cheaper method with --guide."


def check_energies(records: Sequence[Record], *, trust: bool = False) -> tuple[list[str], list[Skipped]]:
    """Raise `InputError` if the energies are per atom or have two zero points. Return warnings, and absurd energies.

    Sound data, such as an isolated atom among crystals, can fail the tests. `trust` makes each failure a warning.
    """
    if not records:
        return [], []
    try:
        table = _Table.of(records)
        warnings = _check_levels(table)
        absurd = list(_too_low(table))
        origins = {item.origin for item in absurd}
        _check_elements(table.rows(np.array([record.origin not in origins for record in records])))
    except InputError as error:
        if trust:
            return [f"{error} They are trusted as they stand."], []
        raise InputError(f"{error} {_TRUST}") from None
    if trust:
        return warnings + [f"{item.origin}: {item.reason}. It is trusted as it stands." for item in absurd], []
    return warnings, [Skipped(item.origin, f"{item.reason}; --trust-energies keeps it") for item in absurd]


@dataclass(frozen=True, eq=False)
class _Table:
    """Records beside their atom fractions, numbers of atoms, eV/atom and files."""

    records: np.ndarray
    fractions: np.ndarray
    sizes: np.ndarray
    values: np.ndarray
    files: np.ndarray

    @classmethod
    def of(cls, records: Sequence[Record]) -> Self:
        elements = sorted({name for record in records for name in record.counts})
        counts = np.array([[record.counts.get(name, 0) for name in elements] for record in records])
        sizes, energies = counts.sum(axis=1), np.array([record.energy for record in records], dtype=float)
        files = np.array([source_of(r.origin) if "#" in r.origin else "the data" for r in records], dtype=object)
        return cls(np.fromiter(records, object), counts / sizes[:, None], sizes, energies / sizes, files)

    def rows(self, mask: np.ndarray) -> "_Table":
        return _Table(self.records[mask], self.fractions[mask], self.sizes[mask], self.values[mask], self.files[mask])

    @cached_property
    def design(self) -> np.ndarray:
        """The terms of a regular solution, or of an ideal one where the data are too few for that."""
        regular = np.column_stack([self.fractions, *(a * b for a, b in combinations(self.fractions.T, 2))])
        return regular if len(regular) >= 5 * np.linalg.matrix_rank(regular) else self.fractions

    @cached_property
    def spare(self) -> int:
        """The degrees of freedom that a fit leaves."""
        return len(self.values) - int(np.linalg.matrix_rank(self.design))

    def misfit(self, fitted: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Every energy's distance from the fit to some of them."""
        return _residuals(self.design, self.values, fitted)

    def near(self, others: np.ndarray, reach: float) -> np.ndarray:
        """Which rows have a composition within `reach` of one of the `others`."""
        return KDTree(np.unique(self.fractions[others], axis=0)).query(self.fractions, p=np.inf)[0] <= reach


def _residuals(design: np.ndarray, values: np.ndarray, fitted: np.ndarray | slice = slice(None)) -> np.ndarray:
    return values - design @ np.linalg.lstsq(design[fitted], values[fitted], rcond=1e-8)[0]


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _describe(record: Record) -> str:
    return f"{record.origin} is {record.formula} at {record.energy:.4f} eV"


def _check_levels(table: _Table) -> list[str]:
    files = defaultdict(list)
    for index, name in enumerate(table.files):
        files[name].append(index)
    groups = {name: table.rows(np.array(rows)) for name, rows in files.items() if len(rows) > 1}
    groups |= {"the data": table} if len(files) > 1 else {}
    warnings = [warning for name, group in groups.items() for warning in _check_per_cell(name, group)][:1]
    warnings += _check_repeats(table.records)
    on_lattice = np.array([record.key is not None for record in table.records])
    if on_lattice.any() and not on_lattice.all():
        _check_one_zero(table.rows(on_lattice))
    warnings += _check_one_zero(table)
    # The one test that needs no statistics, and so holds for a handful of structures.
    misfit = _residuals(table.fractions, table.values)
    if np.ptp(misfit) > _WIDEST_SPREAD:
        low, high = (_describe(table.records[index]) for index in (misfit.argmin(), misfit.argmax()))
        raise InputError(f"{_TWO_ZEROS}: {low} and {high}, further apart than any formation energy. {_ADVICE}")
    return warnings


def _check_per_cell(name: str, table: _Table) -> list[str]:
    if table.spare < 1:
        return []
    sizes, energies = table.sizes, table.values * table.sizes
    per_atom, per_cell = (_rms(_residuals(table.design * size, energies)) for size in (1, sizes[:, None]))
    small, large = (_describe(table.records[index]) for index in (sizes.argmin(), sizes.argmax()))
    advice = "Give the energy of the whole cell: multiply each by its number of atoms."
    # With few data a close fit can be chance, so the misfit must be larger than any energy of ordering.
    if per_atom < _PER_ATOM_SURE * per_cell and per_cell > (1e-4 if table.spare >= 10 else 0.1 * sizes.mean()):
        raise InputError(
            f"The energies in {name} look like eV per atom: they do not grow with the cell ({small}; {large}). {advice}"
        )
    # Cells of one size cannot show growth. There, the mark is a level that one bound atom has and many do not.
    level = -energies.mean()
    one_atom = _BOUND_ATOM < level < 0.5 * _BOUND_ATOM * sizes.min() and per_atom < 0.01 * level
    if table.spare >= 10 and (one_atom or (per_atom < _PER_ATOM_LIKELY * per_cell and per_cell > 1e-4)):
        return [f"The energies in {name} may be eV per atom ({large}). {advice}"]
    return []


def _check_repeats(records: np.ndarray) -> list[str]:
    repeats = defaultdict(list)
    for record in records:
        if record.key is not None:
            repeats[record.key].append(record)
    ranked = [sorted(group, key=lambda record: record.per_atom) for group in repeats.values()]
    gaps = [group[-1].per_atom - group[0].per_atom for group in ranked]
    if max(gaps, default=0.0) <= _REPEAT_WARNING:
        return []
    low, *_, high = ranked[int(np.argmax(gaps))]
    found = f"{low.origin} and {high.origin} are one ordering, yet lie {max(gaps) * 1000:.0f} meV/atom apart"
    if max(gaps) > _REPEAT_ERROR:
        raise InputError(f"{_TWO_ZEROS}: {found}. {_ADVICE}")
    return [f"{found}. Check that they share their settings and their zero point of energy."]


def _check_one_zero(table: _Table) -> list[str]:
    """Look for two groups that each fit the composition closely, with a gap between them."""
    if 2 * table.spare < len(table.values) + 4:
        return []
    misfit = table.misfit()
    ranked = np.sort(misfit)
    files = [table.files == name for name, _ in Counter(table.files).most_common(8)]
    for guess in [misfit > 0, misfit > ranked[np.diff(ranked).argmax()], *files]:
        minority = _two_groups(table, guess)
        if minority is None:
            continue
        off_majority = table.misfit(~minority)
        scatter = max(_rms(off_majority[~minority]), _rms(table.misfit(minority)[minority]))
        gaps = np.abs(off_majority[minority & table.near(~minority, _NEARBY)])
        gap = float(np.median(gaps)) if len(gaps) else 0.0
        limit = max(_LEAST_GAP, _GAP_OVER_SCATTER * scatter)
        if any(np.array_equal(minority, file) or np.array_equal(minority, ~file) for file in files):
            limit = min(limit, max(_LEAST_FILE_GAP, _FILE_GAP_OVER_SCATTER * scatter))
        if gap > max(limit, _SURE_GAP * (len(gaps) < _SMALL_GROUP)):
            odd, usual = table.records[minority], table.records[~minority]
            found = (
                f"{len(odd)} of {len(minority)} structures, such as {odd[0].origin}, lie about {gap:.2f} eV/atom from "
                f"others of like composition, such as {usual[0].origin}"
            )
            # Two lattices can truly lie a gap apart, as bcc and fcc W do. One lattice cannot.
            if gap > _SURE_GAP or _on_one_lattice(odd, usual):
                raise InputError(f"{_TWO_ZEROS}: {found}. {_ADVICE}")
            known = all(_lattices(group)[None] < 0.5 for group in (odd, usual))
            return [] if known else [f"{found}. Check that they share their zero point of energy."]
    return []


def _two_groups(table: _Table, group: np.ndarray) -> np.ndarray | None:
    """Refine a split into two groups with a fit each, and return the smaller group."""
    for _ in range(20):
        if group.all() or not group.any():
            return None
        nearer = np.abs(table.misfit(group)) < np.abs(table.misfit(~group))
        if np.array_equal(nearer, group):
            break
        group = nearer
    if group.all() or not group.any():
        return None
    return group if 2 * group.sum() <= len(group) else ~group


def _too_low(table: _Table) -> Iterator[Skipped]:
    """Yield the few structures that lie further below all others of like composition than ordering can put them."""
    suspects = np.zeros(len(table.values), dtype=bool)
    for _ in range(min(_SMALL_GROUP - 1, table.spare - 2 * _SMALL_GROUP)):
        suspects[np.where(suspects, np.inf, table.misfit(~suspects)).argmin()] = True
    if not suspects.any():
        return
    misfit = table.misfit(~suspects)
    # Order can gain about as much again as mixing does.
    mixing = np.ptp(_residuals(table.fractions[~suspects], (table.values - misfit)[~suspects]))
    limit = max(_DEEPEST_ORDER, _GAP_OVER_SCATTER * _rms(misfit[~suspects]), 2 * mixing)
    for index in np.flatnonzero(suspects & (misfit < -limit)):
        alike = table.records[~suspects & table.near(np.array([index]), _IN_REACH)]
        tests = (_on_one_lattice, _as_dense) if misfit[index] < -_FURTHEST_POLYMORPH else (_on_one_lattice,)
        if len(alike) >= _SMALL_GROUP and any(test(table.records[[index]], alike) for test in tests):
            reason = f"it lies {-misfit[index]:.2f} eV/atom below others of like composition, which no ordering can"
            yield Skipped(table.records[index].origin, reason)


def _check_elements(table: _Table) -> None:
    """Refuse elements that are counted from another zero than their alloys, such as at 0 eV beside total energies."""
    pure = table.fractions.max(axis=1) == 1
    ends = [np.flatnonzero(column == 1) for column in table.fractions.T]
    lowest = np.array([rows[table.values[rows].argmin()] for rows in ends if len(rows)], dtype=int)
    if pure.all() or not len(lowest):
        return
    covered = table.fractions[lowest].sum(axis=0) > 0
    formation = table.values - table.fractions @ (table.fractions[lowest].T @ table.values[lowest])
    for index in np.flatnonzero((formation < -_DEEPEST_ALLOY) & ~table.fractions[:, ~covered].any(axis=1)):
        if _ANIONS.isdisjoint((alloy := table.records[index]).counts):
            elements = [_describe(record) for record in table.records[lowest] if set(record.counts) < set(alloy.counts)]
            found = f"{_describe(alloy)}, {-formation[index]:.1f} eV/atom below its elements ({'; '.join(elements)})"
            raise InputError(f"{_TWO_ZEROS}: {found}, which no alloy reaches. {_ADVICE}")
    if (alloys := table.rows(~pure)).spare < 2 * _SMALL_GROUP:
        return
    misfit, inverse = table.misfit(~pure), np.linalg.pinv(table.design[~pure])
    for index in lowest[table.near(~pure, _IN_REACH)[lowest]]:
        weights = table.design[index] @ inverse
        determined = np.allclose(weights @ table.design[~pure], table.design[index], atol=1e-6)
        limit = max(_FURTHEST_POLYMORPH, _GAP_OVER_SCATTER * _rms(misfit[~pure]) * np.sqrt(1 + weights @ weights))
        if determined and abs(misfit[index]) > limit and _on_one_lattice(table.records[[index]], alloys.records):
            found = f"{_describe(table.records[index])}, {abs(misfit[index]):.1f} eV/atom from the trend of its alloys"
            raise InputError(f"{_TWO_ZEROS}: {found}. {_ADVICE}")


def _on_one_lattice(some: np.ndarray, others: np.ndarray) -> bool:
    """Whether two groups mostly share their sites. Where no lattice is known for them, their volumes must agree."""
    if all(np.mean([record.key is not None for record in group]) > 0.5 for group in (some, others)):
        return True
    ours, theirs = _lattices(some), _lattices(others)
    shared = sum(min(ours[name], theirs[name]) for name in ours if name is not None)
    return _as_dense(some, others) if min(ours[None], theirs[None]) > 0.5 else shared >= 0.5


def _as_dense(some: np.ndarray, others: np.ndarray) -> bool:
    volumes = [np.median([record.crystal.get_volume() / record.natoms for record in group]) for group in (some, others)]
    return bool(abs(np.log(volumes[0] / volumes[1])) < _SAME_VOLUME)


def _lattices(records: np.ndarray) -> defaultdict[str | None, float]:
    """The share of a group that lies on each of the common lattices, from a sample."""
    sample = records[np.unique(np.linspace(0, len(records) - 1, _SAMPLE).astype(int))]
    counts = Counter(common_lattice(record.crystal) for record in sample)
    return defaultdict(float, {name: count / len(sample) for name, count in counts.items()})
