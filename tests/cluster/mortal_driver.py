"""`python mortal_driver.py N COMMAND ...`: ditras, killed at the Nth step of publishing."""

import itertools
import os
import signal
import sys

from ditras_spark.cli.main import main
from ditras_spark.storage.paths import LocalPath

steps = itertools.count()


def mortal(change):
    def guarded(path, *arguments):
        is_step = "/stays/" not in str(path) and not path.name.endswith((".owner", ".turn"))
        if is_step and next(steps) == int(sys.argv[1]):
            os.kill(os.getpid(), signal.SIGKILL)
        return change(path, *arguments)

    return guarded


for name in ("write_bytes", "rename", "delete"):
    setattr(LocalPath, name, mortal(getattr(LocalPath, name)))
sys.exit(main(sys.argv[2:]))
