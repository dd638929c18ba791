"""A fresh process in which pyarrow merely reads a log."""

import sys

import pyarrow.parquet as pq

if __name__ == "__main__":
    pq.read_table(sys.argv[1])
