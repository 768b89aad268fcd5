"""What the tests of docs/jax.md share: its recipes, run as they are printed, and true costs."""

import re
from pathlib import Path

import jax
import numpy as np

import naive
from cbm_gym import generators, jax_env

WEAR = [[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]]
PAIR = generators.path(2, deterioration=WEAR, repair=[1, 2, 6], discount=0.9)
STATES = naive.enumerate_process(PAIR)[0]
KEY = jax.random.key(0)


def recipe(heading, old="", new="", **variables):
    """The variables after the first example under the heading, with `new` in place of `old`."""
    page = (Path(__file__).parents[1] / "docs" / "jax.md").read_text()
    code = re.search(rf"^## {heading}\n.*?^```python\n(.*?)^```", page, re.S | re.M)[1]
    variables |= {"jax": jax, "jax_env": jax_env, "instance": PAIR, "key": KEY}
    assert old in code
    exec(code.replace(old, new), variables)
    return variables


def naive_cost(probabilities):
    """The cost on `PAIR` of a policy given as [states, actions], by linear algebra."""
    return naive.policy_values(PAIR, probabilities)[np.ravel_multi_index(PAIR.state(), PAIR.shape)]
