"""spark-submit jobs/compare.py FLAGS: the same as `ditras compare FLAGS`."""

import sys

from ditras_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["compare", *sys.argv[1:]]))
