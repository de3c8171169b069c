"""spark-submit jobs/run.py FLAGS: the same as `ditras run FLAGS`."""

import sys

from ditras_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
