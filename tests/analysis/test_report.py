import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cbm_gym
from cbm_gym import generators
from cbm_solvers import analysis, baseline

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if found is None:
        pytest.skip("there is no chromium on PATH")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=found, args=FLAGS)
        yield browser
        browser.close()


@pytest.fixture
def open_report(browser, cbm):
    """Write and open a report. It must raise no error, and ask for nothing but itself."""
    page, problems, requests = browser.new_page(offline=True), [], []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("console", lambda message: problems.append(message.text))
    page.on("request", lambda request: requests.append(request.url))

    def open_report(arguments):
        code, output, error = cbm(f"report {arguments}")
        assert code == 0, error
        assert "\x1b" not in output
        page.goto(Path("report.html").resolve().as_uri())
        page.wait_for_selector("body[data-ready]")
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        return page

    yield open_report
    page.close()
    assert not problems
    assert len([url for url in requests if not url.startswith(("data:", "blob:"))]) == 1


def shown(board, selector, attribute):
    found = board.locator(selector).evaluate_all(f"all => all.map(each => each.{attribute})")
    return list(map(int, found))


def test_the_explorer_shows_both_policies_as_assets_are_clicked(open_report, banana):
    page = open_report("banana --policy threshold --policy reactive")
    solution, instance = banana
    best, chosen = page.locator("#explorer .board").all()

    def check(name, conditions):
        states = np.array([instance.state(conditions, node) for node in instance.nodes])
        actions, q = baseline(name, instance)(states, None), solution.q_table(states)
        loses = q[np.arange(9), actions] > q.min(axis=1) + 1e-4
        optimal = shown(best, ".marks > g", "dataset.action")
        assert shown(best, ".asset", "textContent") == conditions
        assert shown(chosen, ".asset", "textContent") == conditions
        assert q[np.arange(9), optimal] == pytest.approx(q.min(axis=1))
        assert shown(chosen, ".marks > g", "dataset.action") == actions.tolist()
        assert shown(chosen, ".loses", "dataset.node") == np.flatnonzero(loses).tolist()

    check("threshold", [0, 0, 0, 0])
    best.locator(".asset").nth(0).click(click_count=2)
    check("threshold", [2, 0, 0, 0])
    chosen.locator(".asset").nth(3).click(modifiers=["Shift"])
    check("threshold", [2, 0, 0, 3])
    page.select_option("#explorer .policy", "reactive")
    best.locator(".asset").nth(1).press("Enter")
    check("reactive", [2, 1, 0, 3])

    mistake = page.locator("#mistakes button").first
    mistake.click()
    check("threshold", list(map(int, mistake.get_attribute("data-conditions").split())))
    assert chosen.locator(".loses").count() > 0
    assert "103.16" in page.locator("#scores tbody tr").first.inner_text()
    assert page.locator("#replay").count() == 0


def test_names_stay_text_and_a_policy_with_a_memory_is_replayed(open_report, awkward):
    cbm_gym.save(awkward, "a.json")
    page = open_report("a.json --policy patrol")
    assert page.locator("h1").inner_text() == awkward.name
    assert page.locator("#x").count() == 0
    names = page.locator("#explorer .board svg > text").all_text_contents()
    assert names[:2] == [asset.node for asset in awkward.assets[:2]]
    assert page.locator("#replay figcaption b").all_inner_texts() == ["optimal", "patrol"]


def test_a_large_instance_is_replayed(open_report, monkeypatch):
    monkeypatch.setattr("cbm_solvers.scoring.scores.reference_bound", lambda *_, **__: 1.0)
    instance = generators.grid(4, 5, discount=0.5, deterioration=[[0.7, 0.2, 0.1]] * 3)
    cbm_gym.save(instance, "large.json")
    page = open_report("large.json --policy reactive")
    played = analysis.episode(baseline("reactive", instance), instance, seed=1)
    board = page.locator("#replay .board")
    page.select_option("#replay .episode", "2")
    page.locator("#replay .period").fill("57")
    assert shown(board, ".asset", "textContent") == played.states[57, :-1].tolist()
    assert shown(board, ".marks > g", "dataset.node") == [played.states[57, -1]]
    assert f"{played.costs[:58] @ 0.5 ** np.arange(58):.2f}" in board.inner_text()
    page.get_by_role("button", name="Play").click()
    page.wait_for_function("() => document.querySelector('.period').valueAsNumber > 57")
    assert page.locator("#explorer").count() == 0
    assert "at most this far from optimal" in page.locator("#scores").inner_text()


def test_the_command_without_a_browser(cbm):
    cbm_gym.save(generators.path(1, repair=0, downtime=0, discount=0), "free.json")
    code, output, _ = cbm("report free.json --policy optimal --out a/page.html --json")
    assert code == 0
    assert json.loads(output)["scores"]["optimal"]["cost"] == 0
    assert "<h1>path</h1>" in Path("a/page.html").read_text(encoding="utf-8")
    assert "already exists" in cbm("report free.json --out a/page.html")[2]
    assert cbm("report free.json --policy nothing")[0] == 2
