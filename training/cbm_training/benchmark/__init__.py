"""Running instances × agents × seeds, and summarising the records."""

from cbm_training.benchmark.records import Record, read_records
from cbm_training.benchmark.runner import run_benchmark
from cbm_training.benchmark.summary import Summary, summarize
from cbm_training.benchmark.tracks import Standing, run_track

__all__ = [
    "Record",
    "Standing",
    "Summary",
    "read_records",
    "run_benchmark",
    "run_track",
    "summarize",
]
