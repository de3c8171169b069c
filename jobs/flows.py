"""spark-submit jobs/flows.py FLAGS: the same as `ditras flows FLAGS`."""

import sys

from ditras_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["flows", *sys.argv[1:]]))
