"""spark-submit jobs/demo.py FLAGS: the same as `ditras demo FLAGS`."""

import sys

from ditras_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["demo", *sys.argv[1:]]))
