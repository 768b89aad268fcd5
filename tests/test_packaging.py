import runpy
from pathlib import Path

import yaml
from packaging.version import Version

import cbm_gym

ROOT = Path(__file__).parents[1]


def test_the_command_and_the_citation_name_the_version(cbm):
    cited = yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"]
    assert cited == cbm_gym.__version__
    assert cbm("--version") == (0, f"cbm-gym {cited}\n", "")


def test_every_dependency_has_a_lowest_version_that_is_not_above_the_pinned_one():
    script = runpy.run_path(str(ROOT / ".ci" / "lowest.py"))
    lowest, pinned = dict(script["lowest_versions"]()), script["pinned_versions"]()
    assert {"numpy", "torch", "dask"} < set(lowest)
    for name, version in lowest.items():
        assert Version(version) <= Version(pinned[name])
