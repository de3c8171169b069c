"""spark-submit jobs/generate.py FLAGS: the same as `ditras generate FLAGS`."""

import sys

from ditras_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["generate", *sys.argv[1:]]))
