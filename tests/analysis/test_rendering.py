import copy
import os
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from PIL import Image
from scipy.spatial.distance import pdist

import cbm_gym
from cbm_gym import InputError, generators
from cbm_gym.drawing import shapes
from cbm_gym.drawing.layout import ASSET_RADIUS, lay_out, named_numbers, place_nodes
from cbm_gym.rendering import save_gif


def started(mode, **arguments):
    env = gym.make("CBMMobile-v0", render_mode=mode, **arguments)
    env.reset(seed=0)
    return env


def test_text_shows_the_state():
    env = started("ansi")
    env.reset(options={"conditions": [3, 0, 1, 2], "node": "3"})
    assert env.render().splitlines() == [
        "period 0, resource at 3",
        "  1 [###] 3 failed",
        "  2 [...] 0",
        "> 3 [#..] 1",
        "  4 [##.] 2",
    ]


def test_names_are_only_text(awkward):
    assert "\x1b" not in started("ansi", instance=awkward).render()
    assert started("rgb_array", instance=awkward).render().ndim == 3


def test_an_image_depends_on_the_state_and_not_on_earlier_images():
    env = started("rgb_array")
    first = env.render()
    env.reset(options={"conditions": [3, 3, 3, 3], "node": "1"})
    assert (env.render() != first).any()
    env.reset()
    assert (env.render() == first).all()
    assert first.dtype == np.uint8
    assert first.shape[0] % 16 == first.shape[1] % 16 == 0
    for twin in copy.deepcopy(env), pickle.loads(pickle.dumps(env)):
        assert (twin.render() == first).all()


def test_gymnasium_accepts_every_mode():
    with pytest.warns(UserWarning, match="shows nothing"):
        check_env(gym.make("CBMMobile-v0").unwrapped)
    assert gym.make("CBMMobile-v0").metadata["render_modes"] == ["ansi", "rgb_array", "human"]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the screen cannot be taken away")
def test_human_mode_warns_once_without_a_screen_and_others_load_matplotlib_late():
    program = """if True:
        import sys, gymnasium
        gymnasium.make("cbm_gym:CBMMobile-v0", render_mode="rgb_array").reset()
        assert "matplotlib" not in sys.modules
        env = gymnasium.make("CBMMobile-v0", render_mode="human")
        env.reset(), env.step(0), env.render(), env.close()
    """
    screenless = {k: v for k, v in os.environ.items() if "DISPLAY" not in k}
    ended = subprocess.run(
        [sys.executable, "-W", "always::UserWarning", "-c", program],
        env=screenless | {"MPLBACKEND": "TkAgg"},
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr
    assert ended.stderr.count("shows nothing") == 1


def test_an_unknown_mode_is_refused():
    with (
        pytest.raises(InputError, match="did you mean 'rgb_array'"),
        pytest.warns(match="render_modes"),
    ):
        started("rgb")


def test_the_vector_environment_renders_each_copy():
    envs = gym.make_vec("CBMMobile-v0", num_envs=2, render_mode="ansi")
    envs.reset(seed=0)
    envs.step(np.array([2, 3]))
    heads = [text.splitlines()[0] for text in envs.render()]
    assert heads == ["period 1, resource at l2", "period 1, resource at l4"]


def test_record_video(tmp_path):
    moviepy = pytest.importorskip("moviepy")
    env = gym.wrappers.RecordVideo(started("rgb_array"), str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(7):
        env.step(2)
    env.close()
    with moviepy.VideoFileClip(next((tmp_path / "videos").glob("*.mp4"))) as clip:
        assert clip.duration == pytest.approx(8 / env.metadata["render_fps"])


def test_a_gif_keeps_its_frames_and_colours(tmp_path):
    env, path = started("rgb_array_list"), tmp_path / "episode.gif"
    for _ in range(3):
        env.step(2)
    frames = env.render()
    save_gif(frames, path)
    with Image.open(path) as gif:
        assert gif.n_frames == 4
        gif.seek(3)
        assert np.abs(np.asarray(gif.convert("RGB"), float) - frames[3]).mean() < 0.5
    with pytest.raises(FileExistsError):
        save_gif(frames, path)
    with pytest.raises(InputError, match="render mode 'rgb_array'"):
        save_gif([None], path, overwrite=True)


def unusual_instances():
    line = generators.path(3)
    return [
        *(cbm_gym.load(name) for name in cbm_gym.BUILT_IN),
        *(i.replace(positions={}) for i in (line, generators.star(12), generators.grid(15))),
        generators.path(1),
        generators.path(2).replace(positions={}, edges=[(0, 1, 200)]),
        line.replace(positions={"0": (1, 1)}),
        line.replace(positions={"0": (0, 0), "2": (0, 5)}),
        line.replace(positions={"0": (0, 0), "1": (0, 0), "2": (1e300, 0)}),
        line.replace(positions=dict.fromkeys("012", (7, 7))),
    ]


@pytest.mark.parametrize("instance", unusual_instances(), ids=lambda instance: instance.name)
def test_the_layout_is_stable_and_no_node_hides_another(instance):
    points = lay_out(instance).points
    assert np.isfinite(points).all()
    assert (points == place_nodes(instance)).all()
    named = points[named_numbers(instance)]
    assert (pdist(np.column_stack([named.real, named.imag])) > 3 * ASSET_RADIUS).all()


def test_coordinates_are_kept_and_trips_run_straight():
    instance = generators.grid(2, 3).replace(
        edges=[*generators.grid(2, 3).edges, ("r0c0", "r1c2", 2)]
    )
    points = lay_out(instance).points
    given = np.array([complex(*instance.positions[name]) for name in instance.nodes[:6]])
    scales = (points[1:6] - points[0]) / (given[1:] - given[0])
    assert scales == pytest.approx(np.full(5, abs(scales[0])))
    assert points[6] == pytest.approx((points[0] + points[5]) / 2)


def test_wear_can_be_read_without_colour():
    faces = [shapes.asset_face(0, condition, 6) for condition in range(7)]
    greys = [Image.new("RGB", (1, 1), f[0].colour).convert("L").getpixel((0, 0)) for f in faces]
    assert (np.diff(greys) < -5).all()
    assert [face[-1].text for face in faces] == list("0123456")
