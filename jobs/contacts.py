"""spark-submit jobs/contacts.py FLAGS: the same as `ditras contacts FLAGS`."""

import sys

from ditras_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["contacts", *sys.argv[1:]]))
