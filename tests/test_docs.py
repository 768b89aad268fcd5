"""The Python examples of the README and the docs run, and their links lead somewhere."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import cbm_gym
from cbm_gym.instances.catalog import COUNTED_TIER, EXACT_TIER, LARGE_TIER, QUIET_TIER
from cbm_gym.instances.references import published_bound
from cbm_solvers import baseline, score
from cbm_solvers.scoring.results import format_at_most
from cbm_training.benchmark import read_records, summarize

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("[!.]*.md"))]
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
LINK = re.compile(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    namespace = {"__name__": "example"}
    for example in EXAMPLE.findall(page.read_text()):
        exec(compile(example, page.name, "exec"), namespace)
    assert len(namespace) > 2


def test_the_first_training_example_runs_and_ends_in_a_true_gap(capsys):
    """Briefly, and on a fleet that is quick to count."""
    example = re.search(
        r"not run -->\n```python\n(.*?)```", (ROOT / "docs/index.md").read_text(), re.S
    )[1]
    fleet = cbm_gym.generators.sites([20], discount=0.5)
    exec(example.replace('"sites60"', "fleet").replace("4_000_000", "1"), {"fleet": fleet})
    assert len(example.splitlines()) == 10
    assert "above the optimum" in capsys.readouterr().out


def test_the_page_of_the_agents_shows_the_records_of_the_stock_agents():
    script = runpy.run_path(str(ROOT / "benchmarks" / "stock_agents.py"))
    assert script["page"]() == script["PAGE"].read_text()


def test_the_readme_repeats_the_records_of_stock_ppo():
    readme, records = (ROOT / "README.md").read_text(), read_records(ROOT / "benchmarks" / "stock")
    ppo = {record.run.instance: record for record in records if record.run.agent == "ppo"}
    assert f"{ppo['grid8'].score.gap:.2%} above the optimum on `grid8`" in readme
    assert f"{ppo['sites60'].score.gap:.2%} on `sites60`" in readme
    shares = [ppo[name].against_index.share for name in LARGE_TIER]
    assert f"between {-min(shares):.1%} cheaper and {max(shares):.1%} dearer" in readme
    pairs = (record.against_index for name, record in ppo.items() if name not in LARGE_TIER)
    unseen = [pair.share for pair in pairs if pair]
    assert f"unseen networks it is {min(unseen):.1%} to {max(unseen):.1%} dearer" in readme


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in LINK.findall(page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_leaderboard_shows_the_records():
    script = runpy.run_path(str(ROOT / "benchmarks" / "leaderboard.py"))
    assert script["page"]() == script["PAGE"].read_text()


def table_rows(page, heading):
    """The cells of the first table under a heading, by the first cell of each row."""
    section = (ROOT / "docs" / page).read_text().partition(heading)[2]
    rows = re.search(r"(^\|.*\n)+", section, re.MULTILINE)[0].splitlines()
    header, _, *body = ([cell.strip(" `") for cell in row.split("|")[1:-1]] for row in rows)
    return {cells[0]: dict(zip(header, cells, strict=True)) for cells in body}


@pytest.mark.parametrize("rule", ["idle", "random", "reactive", "threshold", "index"])
def test_the_baselines_page_shows_what_the_code_gives(rule):
    found = score(baseline(rule, "banana"), "banana", details=False)
    cell = table_rows("baselines.md", "## Costs and gaps")["banana"][rule]
    assert cell == f"{found.cost:.1f}<br>{found.gap:.1%}"


def test_the_baselines_page_measures_from_the_published_bounds():
    rows = table_rows("baselines.md", "## Costs and gaps")
    for name in LARGE_TIER:
        _, reference, *cells = rows[name].values()
        bound = published_bound(cbm_gym.load(name).fingerprint).value
        assert reference == f"≥ {bound}"
        for cell in cells:
            cost, half_width, gap = re.match(r"(\S+) ± (\S+)<br>([^<]+%)", cell).groups()
            assert gap == format_at_most(float(cost), float(half_width), bound, 1)


def test_the_readme_repeats_the_leaderboard():
    rows = summarize(ROOT / "benchmarks" / "records").rows
    readme = " ".join((ROOT / "README.md").read_text().split())
    gaps = {(row.instance, row.agent): row.gap for row in rows}
    best = [gaps[name, "policy-iteration"] for name in (*EXACT_TIER, *COUNTED_TIER)]
    assert f"is at most {max(best):.2%} above it" in readme
    assert f"{gaps['sites60', 'generalist']:.2%} above the true optimum" in readme
    against = runpy.run_path(str(ROOT / "benchmarks" / "leaderboard.py"))[
        "generalist_against_index"
    ]()
    shares = [share for share, _ in against.values()]
    cheaper = sum(share + half_width < 0 for share, half_width in against.values())
    assert f"on {cheaper} of {len(shares)} built-in" in readme
    assert f"at most {max(shares):.2%} dearer" in readme
    trained = {row.instance: row for row in rows if row.agent == "policy-iteration"}
    brackets = [trained[name] for name in QUIET_TIER]
    most = [format_at_most(row.cost, row.half_width, row.reference) for row in brackets]
    assert "bracketed to {}, {} and {}".format(*most) in readme
    gains = [-trained[name].against_index for name in LARGE_TIER]
    assert f"{min(gains):.1%} to {max(gains):.1%} cheaper than `index`" in readme


def test_the_page_of_the_environments_shows_the_instances_and_the_records():
    script = runpy.run_path(str(ROOT / "docs" / "figures" / "suite.py"))
    assert script["page"]() == script["PAGE"].read_text()


def test_the_reference_has_every_module_with_public_names():
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "reference").iterdir())
    public = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")
        for package in (ROOT / "cbm_gym", *ROOT.glob("*/cbm_*/"))
        for path in package.rglob("*.py")
        if "\n__all__ = " in path.read_text()
    }
    assert set(re.findall(r"^::: (.*)", pages, re.MULTILINE)) == public


def test_a_large_share_of_the_cost_of_index_is_given_without_an_interval():
    rows = summarize(ROOT / "benchmarks" / "records").rows
    widths = {
        row.agent: row.against_index_half_width for row in rows if row.instance == "lillgrund"
    }
    assert widths["dqn"] is None
    assert 0 < widths["policy-iteration"] < 0.01


def test_the_published_standings_are_those_of_the_records():
    script = runpy.run_path(str(ROOT / "benchmarks" / "standings.py"))
    shipped, made = script["Standings"].read(script["PUBLISHED"]), script["standings"]()
    assert shipped.standings
    assert [s.cells() for s in shipped.standings] == [s.cells() for s in made.standings]
