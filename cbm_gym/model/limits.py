"""The largest instances and files that are accepted."""

MAX_NODES = 100_000
MAX_EDGES = 250_000
MAX_ASSETS = 10_000
MAX_CONDITIONS = 1_000
MAX_RESOURCES = 100
MAX_REPAIR_PERIODS = 1_000
MAX_NAME_LENGTH = 200

MAX_FILE_BYTES = 32 * 2**20
MAX_NESTING = 32
# A small file can describe more objects than fit in memory, so these are counted too.
MAX_KEYS = 300_000  # in JSON and TOML
MAX_LISTS = 500_000  # in JSON and TOML
MAX_YAML_VALUES = 1_250_000  # with aliases expanded
MAX_CELLS = 4_000_000  # in a CSV
