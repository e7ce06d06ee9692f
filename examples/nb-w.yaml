# The paper's binary. As it is, it runs with SevenNet: csplattice run nb-w.yaml
# With the paper's DFT: csplattice run nb-w.yaml --relaxer vasp.yaml --submit
label: nb-w
elements: [Nb, W]
lattice: bcc
protocol: paper
budget: 117
