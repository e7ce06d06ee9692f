# VASP. `kspacing` is in 1/Å with the 2π, as VASP's KSPACING. ENCUT is raised to `enmax_factor` times the highest ENMAX
# of the campaign's POTCARs; without a factor it stays as written. `kspacings`, for relaxing and for the final static
# run, replace `kspacing` except in campaigns of format 1. That run then has `final_sigma`: a narrower smearing would
# need a still denser mesh.
default:
  kspacing: 0.15
  kspacings: null
  # For both runs of a closed-shell oxide or halide, which has no Fermi surface to resolve.
  insulator_kspacing: 0.25
  final_sigma: 0.2
  enmax_factor: 1.3
  incar:
    gga: PE
    encut: 400
    prec: Accurate
    lasph: true
    lreal: false
    ismear: 1
    sigma: 0.1
    ediff: 1.0e-6
    ediffg: -0.01
    nelm: 100
    lwave: false
    lcharg: false
  # Where semicore states matter. Any other element takes its plain POTCAR.
  semicore:
    _pv: [Na, Cr, Mn, Tc, Ru, Rh, Hf, Ta]
    _sv: [Li, K, Ca, Sc, Ti, V, Rb, Sr, Y, Zr, Nb, Mo, Cs, Ba, W]
    _d: [Ga, Ge, In, Sn, Tl, Pb, Bi, Po]
  # With f electrons in the core, as VASP recommends: semilocal functionals describe them badly.
  frozen_f:
    _3: [Pr, Nd, Pm, Sm, Gd, Tb, Dy, Ho, Er, Tm, Lu]
    _2: [Eu, Yb]
# The paper states the functional, cutoff, spacing and the two limits. The rest are VASP's own defaults. Its cutoff is
# 1.8 times the highest ENMAX, which holds for the POTCARs with the fewest valence electrons.
paper:
  kspacing: 0.13
  enmax_factor: null
  incar: {prec: Normal, lasph: null, sigma: 0.2, ediff: 1.0e-5, ediffg: 1.0e-5}
  semicore: null
fast:
  insulator_kspacing: 0.35
  kspacing: 0.25
  incar: {encut: 300, prec: Normal, sigma: 0.2, ediff: 1.0e-5, ediffg: -0.03}
balanced:
  kspacings: [0.12, 0.08]
stringent:
  insulator_kspacing: 0.2
  kspacing: 0.1
  kspacings: [0.1, 0.06]
  enmax_factor: 1.5
  incar: {encut: 520, ediff: 1.0e-7, ediffg: -0.005}
