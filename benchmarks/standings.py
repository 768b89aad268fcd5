"""Rewrite the published standings, which ship, from the records in benchmarks/tracks/TRACK.

python benchmarks/standings.py
"""

from pathlib import Path

from cbm_training.benchmark import read_records
from cbm_training.benchmark.tracks import PUBLISHED, TRACKS, Standings, instances_of, standing_of

FOLDER = Path(__file__).parent / "tracks"


def standings():
    """Of each agent that has records of all the instances of its track's usual suites."""
    found = []
    for folder in sorted(FOLDER.glob("[!.]*")):
        records, suites = read_records(folder), TRACKS[folder.name].suites
        for agent in sorted({record.run.agent for record in records}):
            own = [record for record in records if record.run.agent == agent]
            if {record.run.instance for record in own} == set(instances_of(suites)):
                standing = standing_of(folder.name, ", ".join(suites), own)
                found.append(standing.model_copy(update={"is_published": True}))
    return Standings(standings=tuple(found))


if __name__ == "__main__":
    standings().write(PUBLISHED)
