# A cbm-gym instance. `cbm show FILE` prints how it is understood.
format_version: 2
name: "team-beliefs"

# The weight of the next period's cost: at least 0 and below 1.
discount: 0.8

# repair: one cost, or one per condition from new to failed. downtime: per period that an asset is
# failed or under repair. travel: per period travelled.
costs: {repair: [2.0, 4.0, 8.0], downtime: 7.0, travel: 0.5}

# Row x holds the probabilities of the conditions one period after condition x. The first
# condition, 0, is new and the last is failed.
deterioration:
  - [0.7, 0.25, 0.05]
  - [0.0, 0.65, 0.35]
  - [0.0, 0.0, 1.0]

# How long a repair lasts: one number, or one per condition at its start.
repair_periods: [1, 1, 2]

# What agents see of each condition, from new to failed.
signals: [0, 0, 1]

# How many there are, all at start, or the starting node of each.
resources: ["0", "1"]

# A node's name, or a mapping with node and any of condition (at the start), deterioration,
# repair, downtime, repair_periods and signals.
assets:
  - "0"
  - {node: "2", downtime: 13.0}

# [u, v], or [u, v, periods] for a trip of several periods. They go both ways.
edges:
  - ["0", "1"]
  - ["1", "2"]

# [x, y] by node, for drawing only.
positions:
  "0": [0.0, 0.0]
  "1": [1.0, 0.0]
  "2": [2.0, 0.0]
