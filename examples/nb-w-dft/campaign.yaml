# The tungsten-rich half of Nb-W with pw.x and PBE. It goes on from the finished relaxations in relaxed.extxyz.
# docs/benchmarks/nb-w.md has the commands, the results and the tests of these settings.
label: nbw-dft
elements: [Nb, W]
# Vegard's law at 70% W. A start near its final volume needs few steps.
lattice: bcc:3.225
composition: W>=0.5
data: [relaxed.extxyz]
max_atoms: 8
batch: 1
max_jobs: 1
relaxer:
  name: espresso
  code: pw@localhost
  kspacing: 0.2
  final_kspacing: 0.1
  parameters:
    CONTROL: {forc_conv_thr: 1.0e-3, etot_conv_thr: 2.0e-4}
    SYSTEM: {ecutwfc: 40, ecutrho: 240}
    ELECTRONS: {conv_thr: 5.0e-6, mixing_beta: 0.7}
    CELL: {press_conv_thr: 5.0}
