"""Redraw the picture of each built-in instance, and rewrite its part of ../suite.md."""

from pathlib import Path

import gymnasium as gym
from PIL import Image

import cbm_gym
from cbm_gym.instances.catalog import TIERS, environment_id
from cbm_gym.instances.references import best_known
from cbm_gym.runtime.formatting import format_count
from cbm_training.benchmark import summarize

FOLDER = Path(__file__).parent
PAGE, RECORDS = FOLDER.parent / "suite.md", FOLDER.parents[1] / "benchmarks" / "records"
MARKER = "<!-- figures/suite.py writes all that follows -->\n"
HEADINGS = {tier: f"{tier.title()} tier" for tier in ("exact", "counted", "quiet", "large")}
HEADINGS["variant"] = "Variants"


def section(name, row):
    instance, spec = cbm_gym.load(name), gym.spec(environment_id(name))
    known = "optimum" if row.reference_kind == "optimum" else "lower bound"
    figures = {
        "assets": len(instance.assets),
        "nodes": len(instance.nodes),
        "actions": " × ".join([str(instance.num_actions)] * instance.num_resources),
        "states": format_count(instance.num_states),
        "discount": "none" if instance.is_average else instance.discount,
        "time limit": f"{spec.max_episode_steps:,}",
        known: f"{row.reference:.6g}",
    }
    if best := best_known(instance.fingerprint):
        figures["best known"] = f"{best.cost} ± {best.half_width}"
    lines = figures, ["--:"] * len(figures), map(str, figures.values())
    table = "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
    picture = f"![{name} during an episode](figures/suite/{name}.png)"
    return f"### {name}\n\n`{spec.id}`. {instance.description}\n\n{table}\n\n{picture}\n"


def page():
    rows = {row.instance: row for row in summarize(RECORDS).rows}
    parts = [PAGE.read_text(encoding="utf-8").partition(MARKER)[0] + MARKER]
    for tier, heading in HEADINGS.items():
        parts += [f"## {heading}\n", *(section(name, rows[name]) for name in TIERS[tier])]
    return "\n".join(parts)


def draw(name):
    """After some periods of idling, so that the assets differ."""
    env = gym.make(environment_id(name), render_mode="rgb_array")
    env.reset(seed=0)
    for _ in range(25):
        env.step(0 * env.action_space.sample())
    Image.fromarray(env.render()).quantize().save(FOLDER / "suite" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    for name in cbm_gym.BUILT_IN:
        draw(name)
    PAGE.write_text(page(), encoding="utf-8")
