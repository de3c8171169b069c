"""spark-submit jobs/evaluate.py FLAGS: the same as `ditras evaluate FLAGS`."""

import sys

from ditras_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
