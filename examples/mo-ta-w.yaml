# The paper's ternary, from its binaries. As it is, it runs with SevenNet: csplattice run mo-ta-w.yaml
# With the paper's DFT: csplattice run mo-ta-w.yaml --relaxer vasp.yaml --submit
# If the binaries are finished campaigns already, add --from ID for each.
label: mo-ta-w
elements: [Mo, Ta, W]
lattice: bcc
protocol: paper
budget: 113
selection:
  binaries_first: true
  by_subsystem: true  # or Mo-W, which barely mixes, fills every round
