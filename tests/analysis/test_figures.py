from types import SimpleNamespace
from xml.etree import ElementTree

import pytest
from PIL import Image

from cbm_gym import InputError, generators
from cbm_solvers import analysis, figures, solve
from cbm_solvers.figures.saving import figure_bytes


def texts(figure):
    root = ElementTree.fromstring(figure_bytes(figure, "svg"))
    return [element.text for element in root.iterfind(".//{*}text")]


def point(steps, cost):
    return SimpleNamespace(
        steps=steps, cost=cost, half_width=1.0, reference=10.0, reference_kind="lower_bound"
    )


def test_names_stay_text_in_every_figure(awkward):
    solution, (markup, dollars, _) = solve(awkward), (asset.node for asset in awkward.assets)
    makers = {dollars: solve, "_hidden": solve}
    graphs = [
        figures.plot_decisions(analysis.decisions(solution, awkward)),
        figures.plot_positioning(analysis.positioning(awkward, [1], levels=[0])),
        figures.plot_whereabouts(analysis.whereabouts(solution, awkward)),
    ]
    charts = [
        figures.plot_sweep(analysis.sweep(awkward, "repair", [1, 2], policies=makers)),
        figures.plot_learning_curves(dict.fromkeys(makers, (point(0, 90), point(5000, 12)))),
    ]
    assert all({markup, dollars} <= set(texts(figure)) for figure in graphs)
    assert all({dollars, "_hidden"} <= set(texts(figure)) for figure in charts)
    thresholds = analysis.thresholds(solution, awkward)
    label = f"{dollars} ({thresholds[dollars].alone})"
    assert label in texts(figures.plot_thresholds(thresholds))


def test_the_heat_maps_print_the_shares(banana):
    found = analysis.whereabouts(*banana)
    shown, middle = texts(figures.plot_whereabouts(found)), found.instance.nodes.index("l3")
    assert f"{100 * found.time[middle]:.1f}" in shown
    assert f"{100 * found.idle[middle] / found.idle.sum():.1f}" in shown


def test_a_lone_asset_that_costs_nothing_can_be_drawn():
    instance = generators.path(1, repair=0, downtime=0, discount=0)
    solution = solve(instance)
    assert "100" in texts(figures.plot_whereabouts(analysis.whereabouts(solution, instance)))
    assert "0 (0)" in texts(figures.plot_thresholds(analysis.thresholds(solution, instance)))


@pytest.mark.parametrize(
    ("ending", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")]
)
def test_saving(banana, tmp_path, ending, start):
    figure, path = figures.plot_decisions(analysis.decisions(*banana)), tmp_path / f"a.{ending}"
    figures.save(figure, path)
    first = path.read_bytes()
    with pytest.raises(FileExistsError):
        figures.save(figure, path)
    figures.save(figure, path, overwrite=True)
    assert first.startswith(start)
    assert path.read_bytes() == first


def test_an_episode_as_a_gif(banana, tmp_path):
    figures.save_episode(analysis.episode(*banana, periods=3), tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 3


def test_nothing_to_draw_is_refused():
    with pytest.raises(InputError, match="at least one curve"):
        figures.plot_learning_curves({"run": []})
    with pytest.raises(InputError, match="at least one travel cost"):
        figures.plot_positioning([])
