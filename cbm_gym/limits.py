"""The largest instances and files that are accepted."""

MAX_NODES = 100_000
MAX_EDGES = 250_000
MAX_ASSETS = 10_000
MAX_CONDITIONS = 1_000
MAX_NAME_LENGTH = 200

MAX_FILE_BYTES = 32 * 2**20
MAX_NESTING = 32
# A small file can describe more objects than fit in memory, so these are counted before parsing.
MAX_KEYS = 300_000
MAX_LISTS = 500_000
MAX_VALUES = 4_000_000
MAX_SLOW_VALUES = 1_250_000  # in YAML and TOML, whose parsers are ten times slower
