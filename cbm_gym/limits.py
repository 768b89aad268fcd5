"""The largest instances and files that are accepted."""

MAX_NODES = 100_000
MAX_EDGES = 500_000
MAX_ASSETS = 10_000
MAX_CONDITIONS = 1_000
MAX_FILE_BYTES = 32 * 2**20
MAX_NESTING = 32
