"""Exact optima, and exact costs of fixed policies. Read `plain` first, and then `solving`.

| module        | job                                                                  |
|---------------|----------------------------------------------------------------------|
| `plain`       | value iteration, whole, with its guarantee                           |
| `solving`     | `solve`: check the arguments, choose a method, run it with the cache |
| `choosing`    | `method_for`, the one place that chooses                             |
| `method`      | what a method provides, and how to add one                           |
| `solution`    | the public `Solution`, which holds a method's answers                |
| `criterion`   | discounted and average cost                                          |
| `fixed_point` | the one driver of iterations, with `anderson` to accelerate them     |
| `chains`      | a fixed policy: its cost, visits and recurrent classes               |

The methods are `enumeration`, `counting`, `teams` and `beliefs`, each a folder with a `method.py`.
"""
