# The paper's quaternary. As it is, it runs with SevenNet: csplattice run nb-mo-ta-w.yaml
# With the paper's DFT: csplattice run nb-mo-ta-w.yaml --relaxer vasp.yaml --submit
label: nb-mo-ta-w
elements: [Nb, Mo, Ta, W]
lattice: bcc
protocol: paper
budget: 380
max_atoms: 22  # the paper's largest phase
selection:
  by_subsystem: true  # or Nb-Ta, which barely mixes, fills most rounds
