"""spark-submit jobs/learn.py FLAGS: the same as `ditras learn FLAGS`."""

import sys

from ditras_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["learn", *sys.argv[1:]]))
