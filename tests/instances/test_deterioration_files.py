import json
import re

import numpy as np
import pytest

import cbm_gym
from cbm_gym import InstanceError, InstanceWarning, estimate_deterioration
from cbm_gym.files.matrices import read_matrix

pytestmark = pytest.mark.filterwarnings("error::cbm_gym.InstanceWarning")

P = [[0.987, 0.013, 0], [0, 0.8, 0.2], [0, 0, 1]]
CLEAN = "0.987,0.013,0\n0,0.8,0.2\n0,0,1\n"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " "),
        '"0,987","0,013",0\n0,"0,8","0,2"\n0,0,1',
        "0.987,1.3E-02\n,0.8,0.2\n,,1",
        "98.7,1.3,-\n-,80,20\n-,-,100",
        "98,7 %;1,3 %;\n;80 %;20 %\n;;100 %",
        "Wear; per week, 2024\n\n" + CLEAN + "\nSource: our logs",
        "new,worn,failed\n" + CLEAN,
        "0,1,2\n" + CLEAN,
        "0,1,failed\n" + CLEAN,
        "0,0.987,0.013,0\n1,0,0.8,0.2\n2,0,0,1",
        "new,0.987,0.013,\nworn,,0.8,0.2\nfailed,,,1",
        ",1,2,3\n1,0.987,0.013,0\n2,0,0.8,0.2\n3,0,0,1",
        "from,to 0,to 1,to 2,Sum\n0,98.7,1.3,0,100\n1,0,80,20,100\n2,0,0,100,100",
        ",failed,n,worn,new\nNew,0,500,0.013,0.987\nWorn,0.2,40,0.8,0\nFailed,1,9,0,0",
        "failed,worn,new,state\n0,0.013,0.987,new\n0.2,0.8,0,worn\n1,0,0,failed\nTotal,1,1,1",
        ",,,,\n,0.987,0.013,,\n,,0.8,0.2,\n,,,1,",
    ],
)
def test_matrices_as_people_save_them(write, text):
    assert read_matrix(write("p.csv", text)).tolist() == P


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("0,1\n0,1", [[0, 1], [0, 1]]),
        ("0,1\n0,1\n1,0", [[0, 1], [1, 0]]),
        (",0,1\n0,0,1\n1,0,1", [[0, 1], [0, 1]]),
        (",1,\n,,1\n,,1", [[0, 1, 0], [0, 0, 1], [0, 0, 1]]),
        ("a,0,1\nb,0,1", [[0, 1], [0, 1]]),
    ],
)
def test_rows_that_look_like_labels(write, text, matrix):
    assert read_matrix(write("p.csv", text)).tolist() == matrix


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.9,0.1,0\n0,0.8,0.2", "must be square, but has 2 rows"),
        (CLEAN.replace("0.8", "O.8"), "line 2: 'O.8' is not a number"),
        (CLEAN.replace("0.013", "nan"), "line 1: 'nan' is not a number"),
        ("90,0\n10,100", "looks transposed"),
        ("0.9,0,0\n0.1,0.8,0\n0,0.2,1", "looks transposed"),
        (CLEAN.replace(".", ","), "must be square"),
        (",3,2,1\n3,0.9,0.1,0\n2,0,0.5,0.5\n1,0,0,1", "not clear which is new"),
        ("3,2,1\n" + CLEAN, "not clear which is new"),
        (",broken,new\nnew,0.1,0.9\nfailed,1,0", "the row 'failed' needs one column"),
        ("a,b\nc,d", "holds no numbers"),
    ],
)
def test_bad_matrices(write, text, message):
    with pytest.raises(InstanceError, match=rf"p\.csv: .*{re.escape(message)}"):
        read_matrix(write("p.csv", text))


def test_paths_are_relative_to_the_file_and_read_once(document, write, tmp_path):
    (tmp_path / "data").mkdir()
    write("data/p.csv", CLEAN.replace("0.013", "0.01"))
    document["deterioration"] = "data/p.csv"
    document["assets"] = ["a", {"node": "c", "deterioration": "data\\p.csv"}]
    with pytest.warns(InstanceWarning, match=r"x\.json: deterioration: .*p\.csv") as caught:
        first, second = cbm_gym.load(write("x.json", json.dumps(document))).assets
    assert len(caught) == 1
    assert first.deterioration is second.deterioration


def test_estimate_recovers_the_matrix_behind_a_shuffled_log(write):
    rng = np.random.default_rng(0)
    matrix = np.array([[0.7, 0.2, 0.1], [0, 0.6, 0.4], [0, 0, 1]])
    rows = []
    for asset in range(20):
        condition = 0
        for period in range(300):
            repaired = rng.random() < 0.1 + 0.2 * condition
            rows.append(f"t{asset},{period},{condition},{'yes' if repaired else ''}")
            condition = 0 if repaired else rng.choice(3, p=matrix[condition])
    log = write("log.csv", "\n".join(["Asset,Period,Condition,Repaired", *rng.permutation(rows)]))
    estimate = estimate_deterioration(log)
    assert estimate.deterioration == pytest.approx(matrix, abs=0.04)
    assert estimate.unobserved == ()


def test_estimate_names_what_it_could_not_see(write):
    log = write("log.csv", "asset,period,condition\na,1,0\na,2,0\na,3,2\na,4,0\na,9,1\nb,10,2")
    with pytest.warns(InstanceWarning) as caught:
        estimate = estimate_deterioration(log, conditions=4)
    assert estimate.counts.tolist() == [[1, 0, 1, 0], [0] * 4, [1, 0, 0, 0], [0] * 4]
    assert estimate.deterioration[[1, 3]].tolist() == [[0, 0, 1, 0], [0, 0, 0, 1]]
    assert estimate.unobserved == (1, 3)
    expected = [
        "not paired (1)",
        "only once add nothing: ['b']",
        "improve",
        "repair: 1, 3",
        "never fail",
    ]
    for warning, words in zip(caught, expected, strict=True):
        assert words in str(warning.message)


def test_log_that_records_the_condition_after_the_repair(write):
    log = write("log.csv", "asset,period,condition,repaired\na,1,1,0\na,2,1,0\na,3,0,1\na,4,1,0")
    with pytest.warns(InstanceWarning, match="after the repair"):
        assert estimate_deterioration(log).counts.tolist() == [[0, 1], [0, 1]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,1,0\na,1,1", "line 3: repeats the asset and period of line 2"),
        ("a,1,0\na,3,1", "no asset was inspected in two consecutive periods"),
        ("a,2024-01-01,0", "line 2: period: must be a number"),
        ("a,1,0\na,2,-1", "line 3: condition: must be a whole number"),
        ("a,1,0\na,2,1,maybe", "line 3: repaired: must be yes or no"),
        ("a,1,0\na,2,1\nTotal,3,1", "line 4: looks like a row of totals"),
        ("a,1,0\na,2,0", "always new"),
    ],
)
def test_bad_logs(write, rows, message):
    with pytest.raises(InstanceError, match=message):
        estimate_deterioration(write("log.csv", "asset,period,condition,repaired\n" + rows))
