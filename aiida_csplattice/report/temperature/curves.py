"""The figures of an isotherm and of a voltage at a temperature."""

import numpy as np
from matplotlib.figure import Figure

from aiida_csplattice.report.figures import paper_style
from aiida_csplattice.report.labels import typeset
from aiida_csplattice.report.marks import INK
from aiida_csplattice.report.temperature.style import BAND, new_figure
from aiida_csplattice.thermo.results import IsothermAnswer, Row, VoltageAnswer


def isotherm_figure(answer: IsothermAnswer) -> Figure:
    """Draw the composition against the chemical potential, and each kind of site's if there are several."""
    species = answer.species
    mu, x, error = _columns(answer.rows, "mu_eV", f"x_{species}", "potential_std_eV")
    with paper_style():
        figure = new_figure(5, 3.6)
        axes = figure.subplots()
        axes.plot(mu, x, ".-", color=INK, label="all sites")
        axes.fill_betweenx(x, mu - error, mu + error, color=BAND, alpha=0.2, linewidth=0)
        kinds = [kind["kind"] for kind in answer.site_kinds if species in kind["species"]]
        for kind in kinds if len(kinds) > 1 else ():
            axes.plot(mu, *_columns(answer.rows, f"occupancy_{kind}_{species}"), linewidth=1, label=f"site {kind}")
            axes.legend()
        axes.set(xlabel=f"Chemical potential of {species} (eV)", ylabel=f"{species} fraction")
        axes.set_title(f"{answer.temperature_K:g} K", loc="left", fontsize="medium")
    return figure


def voltage_figure(answer: VoltageAnswer) -> Figure:
    """Draw the voltage against the ions per formula unit."""
    x, volts, *errors = _columns(answer.rows, "x", "voltage_V", "sampling_std_V", "potential_std_V")
    with paper_style():
        figure = new_figure(5, 3.6)
        axes = figure.subplots()
        axes.plot(x, volts, color=INK)
        axes.fill_between(x, volts - np.hypot(*errors), volts + np.hypot(*errors), color=BAND, alpha=0.2, linewidth=0)
        axes.set(xlabel=typeset(f"x in {answer.ion}_{{x}}{answer.host}"), ylabel=f"Voltage against {answer.ion} (V)")
        axes.set_title(f"{answer.temperature_K:g} K", loc="left", fontsize="medium")
    return figure


def _columns(rows: list[Row], *names: str) -> list[np.ndarray]:
    return [np.array([row[name] for row in rows]) for name in names]
