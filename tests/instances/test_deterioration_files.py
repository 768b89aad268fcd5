import json
import re
from itertools import permutations

import numpy as np
import pytest

import cbm_gym
from cbm_gym import InstanceError, InstanceWarning, estimate_deterioration
from cbm_gym.files import matrices
from cbm_gym.generators import star

pytestmark = pytest.mark.filterwarnings("error::cbm_gym.InstanceWarning")

P = [[0.987, 0.013, 0], [0, 0.8, 0.2], [0, 0, 1]]
CLEAN = "0.987,0.013,0\n0,0.8,0.2\n0,0,1\n"


def read_matrix(path, scale=None):
    return matrices.read_matrix(path, scale)[0]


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
        (",3,2,1\n3,1,0,0\n2,0.5,0.5,0\n1,0,0.1,0.9", "not clear which is new"),
        ("3,1,2\n" + CLEAN, "not clear which is new"),
        (",broken,new\nnew,0.1,0.9\nfailed,1,0", "the row 'failed' needs one column"),
        ("a,b\nc,d", "holds no numbers"),
    ],
)
def test_bad_matrices(write, text, message):
    with pytest.raises(InstanceError, match=rf"p\.csv: .*{re.escape(message)}"):
        read_matrix(write("p.csv", text))


@pytest.mark.parametrize(
    "text",
    [
        "3,2,1\n" + CLEAN,
        ",9,8,7\n9,0.987,0.013,0\n8,0,0.8,0.2\n7,0,0,1",
        "rating;100;50;0\n100;98,7;1,3;\n50;;80;20\n0;;;100",
        ",9.0,8.0,7.0\n9,0.987,0.013,0\n8,0,0.8,0.2\n7,0,0,1",
        "9,0.987,0.013,0\n8,0,0.8,0.2\n7,0,0,1",
    ],
)
def test_ratings_that_count_down_as_the_asset_wears(write, text):
    with pytest.warns(InstanceWarning, match="a scale that runs backwards"):
        assert read_matrix(write("p.csv", text)).tolist() == P


@pytest.mark.parametrize(
    ("text", "scale"),
    [
        (",Failed,Worn,New\nFailed,1,0,0\nWorn,.2,.8,0\nNew,0,.013,.987", "New,Worn,Failed"),
        (",1,2,3\n1,1,0,0\n2,.2,.8,0\n3,0,.013,.987", "3,2,1"),
        ("C,1,0,0\nB,.2,.8,0\nA,0,.013,.987", "A,B,C"),
        ("1,0,0\n.2,.8,0\n0,.013,.987", "2,1,0"),
    ],
)
def test_a_matrix_with_failure_first_is_named_with_the_scale_that_reads_it(
    document, write, text, scale
):
    path = write("p.csv", text)
    with pytest.warns(InstanceWarning, match=f"seems to come first.*--scale {scale}"):
        read_matrix(path)
    document["deterioration"] = {"file": str(path), "scale": scale.lower().split(",")}
    for instance in (cbm_gym.from_dict(document), star(2, deterioration=path, scale=scale)):
        assert instance.assets[0].deterioration.tolist() == P
    with pytest.raises(InstanceError, match="scale: must list each row"):
        read_matrix(path, scale + ",other")


def test_doubts_about_matrices_that_are_not_in_a_file(document):
    backwards = np.flip(P).tolist()
    with pytest.warns(InstanceWarning, match="seems to come first"):
        cbm_gym.from_dict(document | {"deterioration": backwards})
    with pytest.warns(InstanceWarning, match="seems to come first"):
        star(2, deterioration=backwards)
    with pytest.warns(InstanceWarning, match="may never fail"):
        star(2, deterioration=[[0.5, 0.5, 0], [0, 1, 0], [0, 0, 1]])
    assert star(2, deterioration=backwards, scale="2..0").assets[0].deterioration.tolist() == P


def test_a_reversed_matrix_that_includes_renewal_needs_no_labels(write):
    with pytest.warns(InstanceWarning, match="seems to come first"):
        read_matrix(write("p.csv", "0,0,1\n0.2,0.8,0\n0,0.05,0.95"))


def test_labels_give_away_a_reversed_matrix_that_includes_renewal(write):
    with pytest.warns(InstanceWarning, match="seems to come first"):
        read_matrix(write("p.csv", ",failed,ok\nfailed,0,1\nok,0.1,0.9"))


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
    assert estimate.pairs[0].tolist() == [1, 1, 1, 0]
    expected = [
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
        ("a,1,1,yes\na,3,0", "no asset was inspected twice"),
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


@pytest.mark.parametrize("renews", [False, True])
@pytest.mark.parametrize("order", list(permutations(range(3)))[1:])
@pytest.mark.parametrize(
    "labels", ["Good Fair Poor", "good worn failed", "VeryGood ok 3_bad", "green amber red"]
)
def test_known_words_out_of_order_are_named_with_the_right_scale(write, labels, order, renews):
    matrix = [*P[:2], [1, 0, 0]] if renews else P
    assert_right_scale_is_offered(write, matrix, labels.split(), order)


@pytest.mark.parametrize("order", list(permutations(range(3)))[1:])
def test_other_words_are_ordered_by_the_matrix(write, order):
    assert_right_scale_is_offered(write, P, ["gut", "abgenutzt", "kaputt"], order)


def test_other_words_in_the_order_of_the_alphabet_are_doubted(write):
    path = write("p.csv", "alt,0.8,0,0.2\nfrisch,0.1,0.9,0\nkaputt,0,1,0")
    with pytest.warns(InstanceWarning, match=r"'alt' is taken as new.*--scale"):
        read_matrix(path)
    assert read_matrix(path, "frisch,alt,kaputt").tolist() == [
        [0.9, 0.1, 0],
        [0, 0.8, 0.2],
        [1, 0, 0],
    ]


def assert_right_scale_is_offered(write, matrix, labels, order):
    rows = ([labels[x], *(str(matrix[x][y]) for y in order)] for x in order)
    path = write("p.csv", "\n".join(map(",".join, rows)))
    scale = ",".join(labels)
    with pytest.warns(InstanceWarning, match=rf"--scale {scale}\)"):
        read_matrix(path)
    assert read_matrix(path, scale).tolist() == matrix


@pytest.mark.parametrize("side", ["{}", "from {}"])
@pytest.mark.parametrize("top", ["to_{}", "P({})", "{} next year"])
def test_columns_are_matched_by_the_words_that_tell_them_apart(write, side, top):
    names, order = ["very good", "good", "failed"], [1, 0, 2]
    lines = [["", *(top.format(names[y]) for y in order)]]
    lines += [[side.format(names[x]), *(str(P[x][y]) for y in order)] for x in range(3)]
    assert read_matrix(write("wear.csv", "\n".join(map(",".join, lines)))).tolist() == P
