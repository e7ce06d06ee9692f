"""What a user can say about a relaxer: one model for each, found by its name.

Another package adds a relaxer by naming a subclass of `RelaxerSettings` in the entry point group
``csplattice.relaxers``.
"""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from ase.data import chemical_symbols
from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, field_validator, model_validator

from aiida_csplattice.errors import did_you_mean
from aiida_csplattice.io.structures.names import user_path
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.protocols import merge
from aiida_csplattice.relax.chemistry import Chemistry
from aiida_csplattice.relax.sevennet_models import DEFAULT_MODALS, DEFAULT_MODEL, model_name
from aiida_csplattice.settings_model import SettingsModel

DFT = ("vasp", "espresso")
SPIN_STATES = ("ferro", "antiferro", "none")
ENTRY_POINTS = "csplattice.relaxers"

_RUNNERS = "aiida_csplattice.workflows.relaxers"
# Format 1 stored the keys of all relaxers together. No model has both of these.
_FORMAT_1_KEYS = {"incar", "pseudo_family", "fmax"}


def _element(symbol: str) -> str:
    if symbol not in chemical_symbols[1:]:
        raise ValueError(f"{symbol!r} is not an element.")
    return symbol


def callers_python_path() -> tuple[str, ...]:
    """Return the folders on this process's PYTHONPATH, absolute, since a job runs elsewhere."""
    variable = os.environ.get("PYTHONPATH")
    return tuple(str(Path(entry).absolute()) for entry in variable.split(os.pathsep)) if variable else ()


Element = Annotated[str, AfterValidator(_element)]
Moments = dict[Element, float]
CodeName = Annotated[str, BeforeValidator(lambda name: str(name) if type(name) is int else name)]


class SizeRule(SettingsModel):
    """Scheduler options for cells of at least `from_atoms` atoms."""

    from_atoms: int = Field(gt=0)
    options: dict[str, JsonValue]


class RelaxerSettings(SettingsModel):
    """The keys of every relaxer. What is left as `None` comes from the protocol or the lattice.

    `RelaxerSettings.parse` takes a mapping, or text such as ``table:energies.extxyz``, and returns the named relaxer's
    own model.
    """

    runner: ClassVar[str]  # MODULE:CLASS of the `Relaxer`, imported on demand since the DFT plugins are slow to load
    after_colon: ClassVar[str | None] = None  # the key that NAME:VALUE sets
    is_dft: ClassVar[bool] = False

    name: str
    relax: Literal["full", "volume", "ions"] | None = None
    symmetry: bool = True
    code: CodeName | None = None
    options: dict[str, JsonValue] = Field(default_factory=dict)
    by_size: tuple[SizeRule, ...] = ()

    @model_validator(mode="wrap")
    @classmethod
    def _choose_model(cls, values: Any, validate: Callable[[Any], Self]) -> Any:
        if cls is not RelaxerSettings or not isinstance(values, str | Mapping):
            return validate(values)
        values = {"name": "sevennet"} | long_form(values)
        name, model = values["name"], _model(str(values["name"]))
        if model is None:
            forms = ("sevennet", "emt", "vasp", "espresso", "table:FILE", "ase:MODULE:FACTORY")
            known = (*forms, *entry_points(group=ENTRY_POINTS).names)
            raise ValueError(f"Unknown relaxer {name!r}.{did_you_mean(str(name), known)}")
        if values.keys() >= _FORMAT_1_KEYS:
            values = {key: value for key, value in {**values, "defaults": 1}.items() if key in model.model_fields}
        for key in values.keys() - model.model_fields.keys():
            if owners := ", ".join(other for other, known in _MODELS.items() if key in known.model_fields):
                raise ValueError(f"The relaxer {name} has no setting {key!r}; it belongs to {owners}.")
        return model.model_validate(values)

    def freedom(self, lattice: Lattice | None) -> str:
        """Return `relax`, or its default: a slab on a substrate keeps its cell, and all else relaxes fully."""
        return self.relax or ("ions" if lattice is not None and lattice.geometry == "slab" else "full")

    def options_for(self, natoms: int) -> dict[str, Any]:
        """Return the scheduler options for a cell: `options`, then each size rule that applies, smallest first."""
        options: dict[str, Any] = dict(self.options)
        for rule in sorted(self.by_size, key=lambda rule: rule.from_atoms):
            if natoms >= rule.from_atoms:
                options = merge(options, rule.options)
        return options


class SpinSettings(RelaxerSettings):
    """A relaxer that starts from magnetic moments."""

    magmoms: Moments = Field(default_factory=dict)
    spin_states: tuple[str | Moments, ...] = Field(default=("ferro",), min_length=1)
    # The generation of the defaults. It is stored with the settings, so a campaign keeps the one that it began with.
    #   1  Release 0.1: one mesh, pw.x's cutoffs from the UPF headers, f electrons in VASP's valence.
    #   2  Release 0.2: a denser final mesh, SSSP's cutoffs, f electrons in the core, a changed cell is relaxed again.
    #   3  Release 0.3: smearing, mesh, spin and POTCARs follow the campaign's chemistry. Metals are as under 2.
    #      A sheet relaxes at constant volume in VASP, and pw.x's energies under pressure are enthalpies.
    #      An ASE calculator's ions start from their own moments, as with DFT.
    #      A DFT relaxation begins at the predicted volume, and a mesh may be made denser to gain symmetry.
    defaults: Literal[1, 2, 3] = 3

    @model_validator(mode="after")
    def _check_states(self) -> Self:
        for state in self.spin_states:
            if isinstance(state, str) and state not in SPIN_STATES:
                raise ValueError(f"Unknown spin state {state!r}.{did_you_mean(state, SPIN_STATES)}")
        return self

    def chemistry(self, elements: Sequence[str], lattice: Lattice | None) -> Chemistry:
        """Return the chemistry that the defaults follow. Before generation 3, everything was treated as a metal."""
        return Chemistry.of(elements, lattice) if self.defaults >= 3 else Chemistry()


class CalculatorSettings(RelaxerSettings):
    """A relaxer that drives an ASE calculator; by itself, EMT. A subclass overrides `calculator`."""

    runner = f"{_RUNNERS}.batch:BatchRelaxer"

    pressure: float = 0.0  # GPa
    fmax: float | None = Field(default=None, gt=0)
    max_steps: int | None = Field(default=None, gt=0)
    timeout: float | None = Field(default=None, gt=0)
    threads: int | None = Field(default=None, gt=0)
    batch_size: int | None = Field(default=None, gt=0)

    def calculator(self) -> tuple[str, dict[str, Any]]:
        """Return MODULE:FACTORY of what makes the calculator, and its keyword arguments."""
        return "ase.calculators.emt:EMT", {}


class SevennetSettings(CalculatorSettings):
    """SevenNet: a pretrained `model`, and further `arguments` of its calculator."""

    after_colon = "model"

    model: Annotated[str, AfterValidator(model_name)] | None = None
    arguments: dict[str, JsonValue] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_one_model(self) -> Self:
        if self.model and "model" in self.arguments:
            raise ValueError(f"Give either the model {self.model} or arguments.model, not both.")
        return self

    def calculator(self) -> tuple[str, dict[str, Any]]:
        pretrained = {}
        if "model" not in self.arguments:
            pretrained["model"] = self.model or DEFAULT_MODEL
            if modal := DEFAULT_MODALS[pretrained["model"]]:
                pretrained["modal"] = modal
        return "sevenn.calculator:SevenNetCalculator", {**pretrained, **self.arguments}


class AseSettings(CalculatorSettings, SpinSettings):
    """Any ASE calculator, made by `factory`."""

    after_colon = "factory"

    factory: str = ""
    arguments: dict[str, JsonValue] = Field(default_factory=dict)
    python_path: tuple[str, ...] = Field(default_factory=callers_python_path)

    @model_validator(mode="after")
    def _check_factory(self) -> Self:
        if not re.fullmatch(r"\w[\w.]*:\w[\w.]*", self.factory):
            raise ValueError("Write ase:MODULE:FACTORY, such as ase:ase.calculators.emt:EMT.")
        return self

    def calculator(self) -> tuple[str, dict[str, Any]]:
        return self.factory, self.arguments


class TableSettings(RelaxerSettings):
    """Known energies, replayed from `file`."""

    runner = f"{_RUNNERS}.batch:BatchRelaxer"
    after_colon = "file"

    file: str = Field(default="", validate_default=True)
    batch_size: int | None = Field(default=None, gt=0)

    @field_validator("file", mode="before")
    @classmethod
    def _pin_file(cls, file: Any) -> Any:
        if not file:
            raise ValueError("The table relaxer needs a file: write table:FILE.")
        return str(user_path(file).absolute()) if isinstance(file, str | Path) else file


class DftSettings(SpinSettings):
    """A relaxer that delegates to a DFT plugin. Spacings are in 1/Å with the 2π, as VASP's KSPACING."""

    is_dft = True

    pressure: float = 0.0  # GPa
    kspacing: float | None = Field(default=None, gt=0)
    final_kspacing: float | None = Field(default=None, gt=0)
    overrides: dict[str, JsonValue] = Field(default_factory=dict)


class VaspSettings(DftSettings):
    """VASP, through aiida-vasp."""

    runner = f"{_RUNNERS}.vasp:VaspRelaxer"
    after_colon = "potential_family"

    potential_family: str | None = None
    potential_mapping: dict[Element, str] = Field(default_factory=dict)
    incar: dict[str, JsonValue] = Field(default_factory=dict)


class EspressoSettings(DftSettings):
    """pw.x, through aiida-quantumespresso."""

    runner = f"{_RUNNERS}.espresso:EspressoRelaxer"
    after_colon = "pseudo_family"

    pseudo_family: str | None = None
    parameters: dict[str, dict[str, JsonValue]] = Field(default_factory=dict)
    hubbard: dict[str, Annotated[float, Field(ge=0, allow_inf_nan=False)]] = Field(default_factory=dict)  # eV
    hubbard_projectors: Literal["ortho-atomic", "atomic"] = "ortho-atomic"

    @field_validator("pseudo_family", mode="before")
    @classmethod
    def _pin_folder(cls, family: Any) -> Any:
        is_folder = isinstance(family, str | Path) and user_path(family).is_dir()
        return str(user_path(family).absolute()) if is_folder else family


_MODELS: dict[str, type[RelaxerSettings]] = {
    "sevennet": SevennetSettings,
    "emt": CalculatorSettings,
    "ase": AseSettings,
    "table": TableSettings,
    "vasp": VaspSettings,
    "espresso": EspressoSettings,
}


def _model(name: str) -> type[RelaxerSettings] | None:
    return _MODELS.get(name) or next((point.load() for point in entry_points(group=ENTRY_POINTS, name=name)), None)


def long_form(relaxer: Any) -> Any:
    """Return a relaxer as a new mapping with a plain `name`. What cannot be one is left for validation to refuse."""
    if not isinstance(relaxer, str | Mapping):
        return relaxer
    values = {"name": relaxer} if isinstance(relaxer, str) else dict(relaxer)
    if isinstance(values.get("name"), str):
        name, colon, rest = values["name"].strip().partition(":")
        if not colon:
            values["name"] = name.lower()
        elif (model := _model(name.lower())) and model.after_colon:
            values |= {"name": name.lower(), model.after_colon: rest}
    return values
