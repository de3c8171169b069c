"""spark-submit jobs/export.py FLAGS: the same as `ditras export FLAGS`."""

import sys

from ditras_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["export", *sys.argv[1:]]))
