"""spark-submit jobs/prepare.py FLAGS: the same as `ditras prepare FLAGS`."""

import sys

from ditras_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["prepare", *sys.argv[1:]]))
