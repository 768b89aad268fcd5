import json

import pytest

import cbm_gym


@pytest.fixture
def document():
    return {
        "discount": 0.9,
        "costs": {"repair": [1, 2, 5], "downtime": 4, "travel": 0.5},
        "deterioration": [[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]],
        "assets": ["a", "c"],
        "edges": [["a", "b"], ["b", "c", 2]],
    }


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def load_network(document, write):
    """Load an instance with an asset on every node of a network file."""

    def load_network(name, content, *, keys=None, **network):
        write(name, content)
        whole = document | {"edges": None, "assets": "all", "network": {"file": name, **network}}
        return cbm_gym.load(write("instance.json", json.dumps(whole | (keys or {}))))

    return load_network
