# VASP for any of the campaign files here. Their protocol, paper, brings the paper's INCAR and k-point spacing.
# Put in your own code and POTCAR family, and try it with --dry-run first.
relaxer:
  name: vasp
  code: vasp@cluster
  potential_family: PBE.54
  options: {resources: {num_machines: 1}, max_wallclock_seconds: 14400}
  by_size:
    - {from_atoms: 12, options: {max_wallclock_seconds: 43200}}
  incar: {ncore: 4}
