"""`brief_job.py COMMAND ...`: ditras, whose private fit of routines takes only a few steps."""

import sys

from ditras_spark.cli.main import entry_point
from ditras_spark.models.routines.fit import fit
from ditras_spark.models.routines.private import counts, plan, training

# As in `tests.private_routines.fits.brief_fit`, which a container cannot import.
plan.PHASES = training.PHASES = plan.STEPS_A_PHASE = training.STEPS_A_PHASE = 2
training._MOST_PARTS = 2000
counts._AGENT_SLOTS = 1
fit._EFFORT = fit._EFFORT._replace(rounds=1, most_runs=2)
entry_point(sys.argv[1:])
