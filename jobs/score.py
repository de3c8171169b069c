"""spark-submit jobs/score.py FLAGS: the same as `ditras score FLAGS`."""

import sys

from ditras_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["score", *sys.argv[1:]]))
