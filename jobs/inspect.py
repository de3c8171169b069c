"""spark-submit jobs/inspect.py FLAGS: the same as `ditras inspect FLAGS`."""

import sys

from ditras_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["inspect", *sys.argv[1:]]))
