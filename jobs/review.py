"""The job for spark-submit that takes the flags of `ghostspark review`:

spark-submit jobs/review.py --data test.parquet --model models:/rent@champion --target price
"""

import sys

from ghostspark.cli import main

if __name__ == "__main__":
    main(["review", *sys.argv[1:]])
