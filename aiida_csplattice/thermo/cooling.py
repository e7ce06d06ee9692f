"""Cool one composition: its thermodynamic functions against temperature, and its transitions."""

from dataclasses import replace
from itertools import pairwise
from math import lgamma
from typing import Any

import numpy as np

from aiida_csplattice.lattice.ordering import element_counts, to_atoms
from aiida_csplattice.naming.names import structure_name
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.thermo import supercells
from aiida_csplattice.thermo.branches import (
    SEPARATED,
    Branches,
    Level,
    Sample,
    changes,
    equilibrium,
    is_lower,
    with_onset_of_separation,
)
from aiida_csplattice.thermo.cell import Cell
from aiida_csplattice.thermo.energies import (
    BOLTZMANN,
    MEV,
    SCOPE,
    Zero,
    cautions,
    check_determined,
    ground_states,
    round_step,
)
from aiida_csplattice.thermo.isotherm import Binary
from aiida_csplattice.thermo.mixture import Mixture
from aiida_csplattice.thermo.model import Model
from aiida_csplattice.thermo.order import CRITICAL, DISORDERED, Pairs, opposed_species, prototype
from aiida_csplattice.thermo.sampling import Run, Sampler
from aiida_csplattice.thermo.scaling import crossing
from aiida_csplattice.thermo.settings import CoolSettings
from aiida_csplattice.thermo.states import descend, energy_scale, filled, random_alloy

# For a model of effort 1:
_SMALL, _LARGE = {1: 64, 2: 256, 3: 216}, 4096  # sites of the smallest and of the largest cell
_RUN_MOVES = 1.2e6  # for a run at one temperature
_SCALING_MOVES = {1: 0.0, 2: 1.6e9, 3: 6e8}  # for each continuous transition
_LARGEST_UNIT = 260  # sites
_ROWS = 30
_SAME_TRANSITION = 1.05  # ratio of temperatures


class Cooler:
    """Its `result` is the table, the transitions and the snapshots."""

    def __init__(self, potential: Potential, settings: CoolSettings, sampler: Sampler) -> None:
        self.settings, self.sampler, self.notes = settings, sampler, [SCOPE]
        self.mixture = mixture = Mixture(potential.lattice, settings.composition)
        check_determined(potential, mixture.totals[:-1], mixture.name)
        self.is_ideal = not (mixture.trades or potential.lattice.has_exclusions)
        self.model = model = Model(potential, mixture.shares > 0)
        self.zero = Zero(potential)
        orderings, hull = ground_states(potential, mixture.shares > 0, settings.threads)
        (rows,), (shares,) = hull.decompose(mixture.totals / mixture.totals.sum())
        self.phases = {orderings[rows[n]]: float(shares[n]) for n in np.argsort(-shares) if shares[n] > 0}
        if settings.atoms:
            self.cells = [Cell(model, supercells.of_size(model, mixture.ncells(settings.atoms), [*self.phases]))]
        else:
            self.cells = self._default_cells()
        self.cell = self.cells[-1]
        usual = max(int(_RUN_MOVES * model.effort / self.cell.size), 100)
        #: At temperatures that were not asked for.
        self.sweeps = min(usual, max(settings.sweeps // 40, 8)) if settings.sweeps else usual
        self.quick = min(40, max(self.sweeps // 4, 4))

    def _default_cells(self) -> list[Cell]:
        """Two cells of one shape for scaling, then the cell of the table. End members that separate get two boxes."""
        model = self.model
        unit = supercells.common_unit(model, [*self.phases], _LARGEST_UNIT)
        rarest = self.mixture.shares[self.mixture.shares > 0].min()
        small = supercells.multiple_of(
            model, unit, max(_SMALL[model.dimensions] * model.effort**0.4, min(2 / rarest, 2e3))
        )
        double = np.diag([2 if n < model.dimensions else 1 for n in range(3)]) @ small
        sites = max(_LARGE * model.effort**0.8, 2 * supercells.volume(small) * len(model.mobile))
        boxes = 2 if len(self.phases) > 1 and all(ordering.ncells == 1 for ordering in self.phases) else 1
        return [Cell(model, matrix, boxes) for matrix in (small, double, supercells.multiple_of(model, unit, sites))]

    def _do(self, task: Any, items: list[Any], until: float) -> list[Any]:
        """Run tasks without which there is no result."""
        found = self.sampler.map(task, items, until)
        if self.sampler.interrupted:
            raise KeyboardInterrupt
        return found

    def _hottest(self, _: None, rng: np.random.Generator) -> float:
        """Return a temperature at which the alloy is nearly random, from a quick descent in a small cell."""
        cell = self.cells[0]
        hot = random_alloy(self.sampler, cell, self.mixture, 4 * self.quick, rng)
        betas = 0.1 / energy_scale(hot) * 1.18 ** np.arange(32)
        runs = [hot, *descend(self.sampler, cell, hot.labels, betas, self.quick, rng)]
        lost = np.cumsum([(a.energy - b.energy) * (a.beta + b.beta) / 2 for a, b in pairwise(runs)])
        if hot.energy - runs[-1].energy < 1e-6:
            return 1000.0
        return min(1.5 / BOLTZMANN / np.interp(0.15 * lost[-1], np.maximum.accumulate(lost), betas), 1e5)

    def _temperatures(self) -> tuple[list[float], list[float]]:
        """Return the temperatures of the table, and these with the others that the integration needs."""
        top = self._do(self._hottest, [None], 0.01)[0]
        step = round_step(top / _ROWS)
        asked = list(self.settings.temperatures or (step * np.arange(np.ceil(top / step), 0, -1)).round(3).tolist())
        ladder = sorted({*asked, *(t for t in top * 5 / np.arange(1, 6) if t > 1.1 * asked[0])}, reverse=True)
        for high, low in pairwise(ladder[:]):
            count = np.ceil(np.log(high / low) / np.log(1.12 if 0.3 * top < high < 1.2 * top else 1.35) - 1e-9)
            ladder += np.geomspace(high, low, int(count) + 1)[1:-1].tolist()
        return asked, sorted(ladder, reverse=True)

    def _starts(self, betas: np.ndarray) -> tuple[Run, list[Run], list[Run]]:
        """Return the random alloy, and quick runs down from it and up from the lowest state that is known."""
        sampler, cell, mixture = self.sampler, self.cell, self.mixture

        def cooled(rng: np.random.Generator) -> list[Run]:
            hot = random_alloy(sampler, cell, mixture, self.sweeps, rng)
            return [hot, *descend(sampler, cell, hot.labels, betas, self.quick, rng)]

        def heated(rng: np.random.Generator, labels: np.ndarray | None = None) -> list[Run]:
            labels = filled(sampler, cell, mixture, rng, self.phases) if labels is None else labels
            return descend(sampler, cell, labels, betas[::-1], self.quick, rng)[::-1]

        (hot, *down), up = self._do(lambda task, rng: task(rng), [cooled, heated], 0.03)
        if is_lower(down[-1], up[-1]):
            (up,) = self._do(lambda labels, rng: heated(rng, labels), [down[-1].labels], 0.04)
        return hot, down, up

    def _sample(self, items: list[tuple[float, Run, Run, bool]], until: float) -> dict[float, Branches]:
        """Run from two states at each temperature. An item also says whether its temperature counts in full."""
        fixed = self.settings.sweeps

        def task(item: tuple[float, Run, int], rng: np.random.Generator) -> Sample:
            kelvin, start, sweeps = item
            beta = 1 / (BOLTZMANN * kelvin)
            return Sample.of(self.sampler.run(self.cell, start.labels, beta, sweeps, rng, doublings=0 if fixed else 2))

        runs = [
            (kelvin, start, (fixed + side) // 2 if fixed and in_full else self.sweeps)
            for kelvin, *starts, in_full in items
            for side, start in enumerate(starts)
        ]
        found = self.sampler.map(task, runs, until)
        return {item[0]: Branches(a, b) for item, a, b in zip(items, found[::2], found[1::2], strict=True) if a and b}

    def _absolute(self, run: Run) -> tuple[float, float] | None:
        return self.sampler.map(lambda _, rng: self.sampler.free_energy(run, 2 * self.sweeps, rng), [None])[0]

    def _start_level(self, hot: Run) -> Level:
        if self.is_ideal:
            pools = self.model.pools[self.cell.basis]
            counts = [np.bincount(self.cell.species(hot.labels)[pools == pool]) for pool in np.unique(pools)]
            entropy = sum(lgamma(n.sum() + 1) - sum(map(lgamma, n + 1)) for n in counts) / self.cell.size
            return Level(Sample.of(hot), hot.beta * hot.energy - entropy, 0.0)
        ((value, error),) = self._do(lambda _, rng: self.sampler.free_energy(hot, self.sweeps, rng), [None], 0)
        return Level(Sample.of(hot), value, error**2)

    def result(self) -> dict[str, Any]:
        settings, (asked, kelvins) = self.settings, self._temperatures()
        hot, down, up = self._starts(1 / (BOLTZMANN * np.array(kelvins)))
        start, share = self._start_level(hot), 0.8 if settings.atoms else 0.25
        found = self._sample([(t, a, b, t in asked) for t, a, b in zip(kelvins, down, up, strict=True)], share)
        kelvins = kelvins[: next((n for n, t in enumerate(kelvins) if t not in found), None)]
        if not set(asked) & set(kelvins):
            raise KeyboardInterrupt
        if not (settings.sweeps and settings.temperatures):
            between = [
                (float(t), found[high].cooled.run, found[low].heated.run, True)
                for high, low in pairwise(kelvins)
                if low < asked[0] and any(a.family != b.family for a, b in zip(found[high], found[low], strict=True))
                for t in np.linspace(high, low, 5)[1:-1]
            ]
            finer = self._sample(between, share + 0.1)
            found, kelvins = found | finer, sorted([*kelvins, *finer], reverse=True)
            asked = asked if settings.temperatures else [*asked, *finer]
        for high, low in pairwise(kelvins):  # both runs froze in states that are worse than a warmer one
            if is_lower(warmer := found[high].best().run, found[low].best().run):
                found |= self._sample([(low, warmer, warmer, low in asked)], 0)
        levels, crossings = equilibrium(start, [found[t] for t in kelvins], self._absolute)
        levels = with_onset_of_separation(levels)
        transitions = self._transitions([level.sample for level in levels], crossings, max(asked), kelvins[-1])
        shown = {t: level for t, level in zip(kelvins, levels, strict=True) if t in asked}
        orderings = self.cell.orderings(hot.labels)
        counts = element_counts(self.model.lattice, orderings).sum(axis=0)
        random_std, pairs = self.zero.std(orderings), Pairs(self.cell, self.mixture.shares)
        if not self.mixture.fits(self.cell.ncells):
            self.notes.append(f"The composition was rounded to whole atoms: {counts.sum()} of them.")
        if unsettled := [f"{t:g}" for t, level in shown.items() if not level.sample.run.settled]:
            self.notes.append(f"The energy still drifted at {', '.join(unsettled)} K. Give more sweeps.")
        if transitions and settings.atoms:
            self.notes.append("Transitions from one cell size are rough. Leave the size open for finite-size scaling.")
        return {
            "composition": self.mixture.name,
            "counts": dict(zip(self.model.lattice.elements, counts.tolist(), strict=True)),
            "cell_atoms": sorted({round(cell.ncells * self.mixture.atoms) for cell in self.cells}),
            "transitions": transitions,
            "random_std_meV": MEV * random_std,
            "moves_tried": self.sampler.moves_tried,
            "interrupted": self.sampler.interrupted,
            "notes": [*self.notes, *cautions(self.model.potential, random_std)],
            "rows": [self._row(t, level, counts, pairs) for t, level in shown.items()],
            "snapshots": [[o.key for o in self.cell.orderings(level.sample.run.labels)] for level in shown.values()],
        }

    def _row(self, kelvin: float, level: Level, counts: np.ndarray, pairs: Pairs) -> dict[str, float]:
        run, spectrum = level.sample.run, level.sample.spectrum
        per_atom, zero = float(self.cell.size / counts.sum()), self.zero.energy(counts) / counts.sum()
        stars = self.cell.star[spectrum.long_waves()] if level.sample.family == SEPARATED else spectrum.peaks()
        row = {
            "temperature_K": kelvin,
            "energy_meV": MEV * (per_atom * run.energy - zero),
            "free_energy_meV": MEV * (per_atom * level.value / run.beta - zero),
            "entropy_kB": per_atom * (run.beta * run.energy - level.value),
            "heat_capacity_kB": per_atom * run.beta**2 * run.energy_variance,
            "order_parameter": np.sqrt(spectrum.shares[np.unique(stars)].sum()),
            "energy_std_meV": MEV * per_atom * run.energy_error,
            "free_energy_std_meV": MEV * per_atom * np.sqrt(level.variance) / run.beta,
            "potential_std_meV": MEV * self.zero.std(self.cell.orderings(run.labels)),
        }
        return {name: float(value) for name, value in (row | pairs.warren_cowley(run.frames)).items()}

    def _transitions(self, samples: list[Sample], crossings: list, high: float, low: float) -> list[dict[str, Any]]:
        found: list[tuple[float, float, Sample, Sample, str]] = [
            (c.beta, c.error, c.above, c.below, "first order") for c in crossings
        ]
        steps = [
            (above, below)
            for above, below in changes(samples, _SAME_TRANSITION)
            if below.run.beta * BOLTZMANN * high > 1
            and not any(above.run.beta * 0.999 <= c.beta <= below.run.beta * 1.001 for c in crossings)
        ]
        for number, (above, below) in enumerate(steps):
            until = self.sampler.done + (1 - self.sampler.done) / (len(steps) - number)
            beta, error, kind = self._locate(above, below, until)
            hotter = next((s for s in reversed(samples) if s.run.beta < 0.9 * beta), samples[0])
            colder = [s for s in samples if s.family == below.family and s.run.beta < 1.15 * beta]
            found.append((beta, error, replace(above, run=hotter.run), colder[-1] if colder else below, kind))
        found = [each for each in sorted(found, key=lambda each: each[0]) if low <= 1 / (BOLTZMANN * each[0]) <= high]
        return [self._describe(samples, *each) for each in found]

    def _new_stars(self, above: Sample, below: Sample) -> np.ndarray:
        """Return the peaks that appear on cooling or, if none does, those that there are."""
        peaks = below.spectrum.peaks()
        new = peaks[~np.isin(peaks, above.spectrum.peaks())]
        return new if len(new) else peaks

    def _locate(self, above: Sample, below: Sample, until: float) -> tuple[float, float, str]:
        """Return beta, its relative error and the kind of a transition that shows no hysteresis."""
        sampler, cell, ends = self.sampler, self.cell, np.log([above.run.beta, below.run.beta])
        beta, error = np.exp(ends.mean()), np.hypot(np.ptp(ends) / 2, 1.5 / np.sqrt(len(cell.points)))
        separates = SEPARATED in (above.family, below.family)
        stars = np.zeros(int(cell.boxes == 2), int) if separates else self._new_stars(above, below)
        if separates and (cell.boxes == 1 or max(self.phases.values()) > 0.52):  # a box holds an interface
            if cell.boxes == 2 and len(self.model.species) == 2:
                x = np.mean(cell.species(below.run.labels) == Binary.counted(self.model))
                if solvus := Binary(self.model, sampler, None, self.settings.sweeps).solvus(x, beta, until):
                    return *solvus, "solvus"
            return beta, np.hypot(error, 0.1), "solvus"
        if len(stars) and not separates:
            sharpness = np.log([max(sample.spectrum.sharpness()[stars[0]], 0.05) for sample in (above, below)])
            beta = np.exp(np.interp(np.log(CRITICAL[self.model.dimensions]), sharpness, ends))
        if len(stars) and len(self.cells) > 1:
            pair, phases = self.cells[:2], self.phases
            starts = sampler.map(lambda own, rng: (own, filled(sampler, own, self.mixture, rng, phases)), pair)
            moves = _SCALING_MOVES[self.model.dimensions] * self.model.effort
            budget = {"moves": moves, "sweeps": self.settings.sweeps, "until": until}
            if not sampler.interrupted and (found := crossing(sampler, starts, cell.stars[stars[0]], beta, **budget)):  # type: ignore[arg-type]
                return *found, "continuous"
        return beta, error, "unresolved"

    def _describe(
        self, samples: list[Sample], beta: float, error: float, above: Sample, below: Sample, kind: str
    ) -> dict[str, Any]:
        cell, kelvin = self.cell, 1 / (BOLTZMANN * beta)
        sides = [*cell.orderings(above.run.labels), *cell.orderings(below.run.labels)]
        doubt = self.zero.relative_error(sides, [1.0] * cell.boxes + [-1.0] * cell.boxes)
        name, wave = "", None
        if below.family == SEPARATED and len(self.phases) > 1 and any(o.ncells > 1 for o in self.phases):
            names = [structure_name(to_atoms(self.model.lattice, ordering)) for ordering in self.phases]
            what = f"separation, towards {' + '.join(names)} at 0 K"
        elif below.family == SEPARATED:
            what = "{} separates from {}".format(*opposed_species(cell, below.run.labels, below.spectrum.long_waves()))
        elif below.family == DISORDERED:
            what = "long-range order is lost"
        else:
            stars, spectrum = self._new_stars(above, below), below.spectrum
            clearest = [below, *(s for s in samples if s.phase == below.phase and s.run.beta > beta)][-1]
            name = prototype(cell, clearest.run.labels, clearest.spectrum.waves(clearest.spectrum.peaks()))
            first, second = opposed_species(cell, below.run.labels, spectrum.waves(stars[:1]))
            what, wave = f"{name} order of {first} against {second}", cell.stars[stars[0]].tolist()
        latent = MEV * (above.run.energy - below.run.energy) * len(self.model.mobile) / self.mixture.atoms
        return {
            "temperature_K": float(kelvin),
            "std_K": float(kelvin * np.hypot(error, doubt)),
            "sampling_std_K": float(kelvin * error),
            "potential_std_K": float(kelvin * doubt),
            "kind": kind,
            "description": what,
            "prototype": name,
            "wave_vector": wave,
            "latent_heat_meV": float(latent) if kind == "first order" else None,
        }
