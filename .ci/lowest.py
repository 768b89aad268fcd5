"""Print pip constraints that hold each dependency at the lowest version in pyproject.toml.

python .ci/lowest.py [NAME ...]

The named packages are held at their versions in constraints.txt instead. The tools of the dev
extra, and whatever the dependencies need in turn, are left free, as they are for a user.
"""

import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def lowest_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    del extras["dev"]
    for requirements in (project["dependencies"], *extras.values()):
        for requirement in requirements:
            found = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
            if not found:
                sys.exit(f"pyproject.toml: {requirement}: needs a lowest version, as name>=1.2")
            yield found.groups()


def pinned_versions():
    lines = (ROOT / "constraints.txt").read_text().lower().replace("_", "-")
    return dict(re.findall(r"^([\w-]+)==(\S+)", lines, re.MULTILINE))


if __name__ == "__main__":
    pinned = pinned_versions()
    versions = dict(lowest_versions()) | {name: pinned[name] for name in sys.argv[1:]}
    print("\n".join(f"{name}=={version}" for name, version in versions.items()))
