"""The job for spark-submit that takes the flags of `ghostspark select`:

spark-submit jobs/selection.py --data test.parquet --model models:/rent@champion --target price
"""

import sys

from ghostspark.cli import main

if __name__ == "__main__":
    main(["select", *sys.argv[1:]])
