"""spark-submit jobs/update.py --model DIR/model --input NEW_ROWS --output DIR2 [--k K]"""

import sys

from spark_ccl.cli.main import main

if __name__ == "__main__":
    main(["update", *sys.argv[1:]])
