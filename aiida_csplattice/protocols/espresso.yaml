# Quantum ESPRESSO, in its own units. `kspacing` is in 1/Å with the 2π, as VASP's KSPACING. The cutoffs are
# `cutoff_factor` times the highest that the campaign's pseudopotentials ask for. `kspacings`, for relaxing and
# for a final static run, replace `kspacing` except in campaigns of format 1. On a coarser mesh than 0.12, noise in the
# stress distorts a soft metal by 1 meV/atom.
default:
  kspacing: 0.15
  kspacings: null
  # For both runs of a closed-shell oxide or halide, which has no Fermi surface to resolve.
  insulator_kspacing: 0.25
  cutoff_factor: 1.0
  per_atom:
    CONTROL: {etot_conv_thr: 1.0e-5}
    ELECTRONS: {conv_thr: 2.0e-10}
  parameters:
    CONTROL: {calculation: vc-relax, forc_conv_thr: 4.0e-4, tstress: true, tprnfor: true, nstep: 100}
    SYSTEM: {occupations: smearing, smearing: cold, degauss: 0.02}
    ELECTRONS: {electron_maxstep: 100, mixing_beta: 0.4}
    # A pressure of 2 kbar left in a metal costs about 0.02 meV/atom.
    CELL: {press_conv_thr: 2.0}
paper:
  kspacing: 0.13
fast:
  insulator_kspacing: 0.35
  kspacing: 0.3
  cutoff_factor: 0.8
  per_atom:
    CONTROL: {etot_conv_thr: 1.0e-4}
    ELECTRONS: {conv_thr: 1.0e-8}
  parameters:
    CONTROL: {forc_conv_thr: 1.2e-3}
    SYSTEM: {degauss: 0.0275}
    CELL: {press_conv_thr: 5.0}
balanced:
  kspacings: [0.12, 0.08]
stringent:
  insulator_kspacing: 0.2
  kspacing: 0.1
  kspacings: [0.1, 0.06]
  cutoff_factor: 1.25
  parameters:
    CONTROL: {forc_conv_thr: 1.0e-4}
    SYSTEM: {degauss: 0.0125}
    CELL: {press_conv_thr: 0.5}
