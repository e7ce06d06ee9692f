# How each protocol proposes, selects and stops. The keys are those of SelectionSettings, whose defaults are `balanced`.
paper:
  rule: window
  avoid_collapse: false
  window_meV: 5
  large_cell_atoms: 20
  large_cell_window_meV: 10
  search_method: grow
  search_runs: 20000
  search_effort: 6
fast:
  tolerance_meV: 2
  confidence: 0.9
  search_effort: 0.7
  search_draws: 2
balanced:
stringent:
  tolerance_meV: 0.5
  confidence: 0.98
  search_effort: 20
  search_draws: 8
