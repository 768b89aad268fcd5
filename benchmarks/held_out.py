"""How the test sets were drawn. They are fixed, so this refuses to write over them.

python benchmarks/held_out.py && python benchmarks/references.py NAME ...
"""

from pathlib import Path

import cbm_gym
from cbm_gym.generators.families import draw_named
from cbm_gym.instances.catalog import HELD_OUT

FOLDER = Path(cbm_gym.__file__).parent / "instances" / "held-out"

if __name__ == "__main__":
    for name in HELD_OUT:
        cbm_gym.save(draw_named(name.split("-")[1], name), FOLDER / f"{name}.json")
