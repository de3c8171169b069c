"""spark-submit jobs/merge.py FLAGS: the same as `ditras merge FLAGS`."""

import sys

from ditras_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["merge", *sys.argv[1:]]))
