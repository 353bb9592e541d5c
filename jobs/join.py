"""spark-submit jobs/join.py --input PATH --output DIR"""

import sys

from spark_ccl.cli.main import main

if __name__ == "__main__":
    main(["join", *sys.argv[1:]])
