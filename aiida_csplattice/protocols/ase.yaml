# Relaxation with an ASE calculator.
default:
  fmax: 0.01        # eV/Å; the stress times the volume per atom must also fall below this many eV
  max_steps: 500    # force calls
  timeout: 600      # seconds that one force call may take
  threads: 1        # small cells gain little from threads, so the cores go to separate jobs
paper:
fast:
  fmax: 0.02
balanced:
stringent:
  fmax: 0.003
  max_steps: 1000
