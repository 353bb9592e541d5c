"""spark-submit jobs/deduplicate.py --input PATH --output DIR"""

import sys

from spark_ccl.cli.main import main

if __name__ == "__main__":
    main(["deduplicate", *sys.argv[1:]])
