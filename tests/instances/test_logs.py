"""Inspection logs as people keep them: gaps, dates, scales, codes and their own headings."""

import re
import warnings
from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pytest

from cbm_gym import Estimate, InstanceError, InstanceWarning, estimate_deterioration

pytestmark = pytest.mark.filterwarnings("error::cbm_gym.InstanceWarning")

# Six periods in condition 0 with one step out of it, and two in condition 1 with one step.
PERIODS, CONDITIONS = [0, 2, 5, 6, 7, 8, 10], [0, 0, 0, 1, 1, 2, 2]
P = pytest.approx(np.array([[5 / 6, 1 / 6, 0], [0, 0.5, 0.5], [0, 0, 1]]), abs=1e-9)
LOG_FROM_1 = "asset,period,condition\n" + "".join(
    f"a,{t},{x + 1}\n" for t, x in zip(PERIODS, CONDITIONS, strict=True)
)


@pytest.fixture
def estimate(write):
    """Estimate from one asset's history, and expect a warning for each of `warns`."""

    def estimate(
        times=PERIODS, conditions=CONDITIONS, *, more="", header=None, warns=(), **options
    ):
        rows = "".join(f"a;{t};{x}\n" for t, x in zip(times, conditions, strict=True))
        log = write("log.csv", f"{header or 'asset;period;condition;repaired'}\n{rows}{more}")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InstanceWarning)
            result = estimate_deterioration(log, **options)
        for warning, words in zip(caught, warns, strict=True):
            assert words in str(warning.message)
        return result

    return estimate


def test_every_pair_counts_whatever_its_gap(estimate):
    result = estimate()
    assert result.deterioration == P
    assert result.counts.tolist() == [[0, 1, 0], [0, 1, 1], [0, 0, 0]]
    assert result.pairs.tolist() == [[2, 1, 0], [0, 1, 1], [0, 0, 1]]
    assert result.unobserved == ()
    assert Estimate(result.deterioration, result.counts).unobserved == (2,)


def test_a_known_matrix_is_recovered_from_visits_two_to_five_periods_apart(write):
    rng = np.random.default_rng(0)
    truth = np.array(
        [[0.85, 0.12, 0.03, 0], [0, 0.8, 0.15, 0.05], [0, 0, 0.75, 0.25], [0, 0, 0, 1]]
    )
    rows = ["asset,period,condition,repaired"]
    for asset in range(300):
        period = x = 0
        for gap in rng.integers(2, 6, size=rng.integers(2, 20)):  # histories end at any age
            repaired = rng.random() < 0.25 * x
            rows.append(f"{asset},{period},{x},{int(repaired)}")
            # A repair takes the first period, and leaves the asset new.
            x = rng.choice(4, p=np.linalg.matrix_power(truth, gap - repaired)[x * (not repaired)])
            period += gap
    result = estimate_deterioration(write("log.csv", "\n".join(rows)))
    assert result.deterioration == pytest.approx(truth, abs=0.03)
    assert (abs(result.deterioration - truth)[:3] <= 3 * result.standard_errors[:3]).all()


def test_a_log_without_gaps_gives_exactly_the_shares(estimate):
    result = estimate(range(12), [0] * 7 + [1] * 3 + [2] * 2)
    assert result.deterioration.tolist() == [[6 / 7, 1 / 7, 0], [0, 2 / 3, 1 / 3], [0, 0, 1]]


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%Y/%m/%d"),
        *("%d-%b-%Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p"),
        *("%Y%m", "%Y-%m", "%m/%Y", "%b %Y", "%b-%y"),
    ],
)
def test_dates_a_few_days_off_the_month(estimate, form):
    days = [datetime(2023, 10, 15) + timedelta(30.4 * t + t % 3 * 4) for t in PERIODS]
    assert estimate([day.strftime(form) for day in days], period="month").deterioration == P


@pytest.mark.parametrize(
    ("stamp", "options"),
    [
        (lambda t: 1996 + 2 * t, {"period": "2 years"}),
        (lambda t: 500 * t + t % 2, {"period": 500}),
        (lambda t: 2020 + t / 4, {"period": "0.25"}),
        (lambda t: f"{2020 + t // 4}-Q{t % 4 + 1}", {"period": "quarter"}),
        (lambda t: f"Q{t % 4 + 1} {2020 + t // 4}", {"period": "3 months"}),
        (lambda t: f"{2020 + t // 4}{t % 4 + 1}", {"period": "1q"}),
        (lambda t: f"{date(2023, 12, 1) + timedelta(7 * t):%G%V}", {"period": "week"}),
        (lambda t: datetime(2024, 1, 1) + timedelta(hours=8 * t), {"period": timedelta(hours=8)}),
        (lambda t: f"01/{t + 1:02}/2020", {"period": "month", "date_format": "%d/%m/%Y"}),
        (lambda t: 202301 + t, {}),
    ],
)
def test_other_ways_to_tell_the_time(estimate, stamp, options):
    assert estimate(map(stamp, PERIODS), **options).deterioration == P


def test_inspections_more_frequent_than_periods_are_thinned_out(estimate):
    result = estimate(range(31), [0] * 20 + [1] * 11, period=10, warns=["share a period"])
    assert result.counts.tolist() == [[1, 1], [0, 1]]


@pytest.mark.parametrize(
    ("labels", "scale", "names"),
    [
        ("9 9 9 8 8 7 7", "9..7", ("9", "8", "7")),
        ("9.0 9 09 8,0 8 7 7", [9, 8, 7], ("9", "8", "7")),
        ("Good good GOOD fair fair N N", "Good, Fair, N", ("Good", "Fair", "N")),
        ("9 8 8 7 7 4 0", "[9,8], 7, [6..0]", ("9 to 8", "7", "6 to 0")),
        ("9 8 8 7 7 4 0", [(9, 8), 7, range(7)], ("9 to 8", "7", "0 to 6")),
    ],
)
def test_scales(estimate, labels, scale, names):
    result = estimate(conditions=labels.split(), scale=scale)
    assert (result.deterioration, result.labels) == (P, names)


def test_a_scale_from_1_is_named_with_the_option_that_reads_it(estimate, write):
    from_1 = [x + 1 for x in CONDITIONS]
    assert estimate(conditions=from_1, scale="1..3").deterioration == P
    unasked = estimate(conditions=from_1, warns=["--scale 1..3", "never observed"])
    assert unasked.deterioration[1:, 1:] == P
    with pytest.warns(InstanceWarning, match="1 is taken as new"):
        assert estimate_deterioration(write("log.csv", LOG_FROM_1), conditions=3).deterioration == P


def test_a_log_from_0_may_miss_conditions(estimate):
    never_new = estimate(range(3), [1, 1, 1], warns=["never observed"])
    assert never_new.deterioration.tolist() == [[0, 1], [0, 1]]
    shock = estimate(range(4), [0, 0, 9, 9], warns=["--unknown 9", "never observed"])
    assert shock.deterioration[0, [0, 9]].tolist() == [0.5, 0.5]


def test_months_count_periods_while_no_asset_sees_a_new_year(estimate):
    result = estimate([202301, 202302], [0, 1], more="b;202405;1\nb;202406;1")
    assert result.counts.tolist() == [[0, 1], [0, 1]]


def test_months_are_not_taken_for_weeks(estimate):
    months = [202301 + t for t in PERIODS]
    weekly = estimate(months, period="week", date_format="%Y%m")
    assert weekly.deterioration[0, 1] == pytest.approx(7 / 181, rel=0.1)  # one step by July
    assert estimate(months, period="week", date_format="%G%V").deterioration == P


def test_a_title_is_no_header(estimate):
    assert estimate(header="Name;Date;State\nasset;period;condition").deterioration == P


def test_repairs_under_another_heading_are_queried(estimate):
    estimate(header="asset;period;condition;Replaced", warns=["'Replaced' is not used"])


def test_a_scale_given_the_wrong_way_round_is_queried(estimate):
    warns = ["run backwards", "improve without a repair", "never fail"]
    assert estimate(scale="2..0", warns=warns).labels == ("2", "1", "0")


def test_missed_inspections_lengthen_the_gap(estimate):
    more = "a;1;\na;3;N/A\na;4;99\na;9;-1\na;;\n"
    assert estimate(more=more, unknown=[99, -1], warns=["skipped (5)"]).deterioration == P
    warns = ["--unknown 5", "never observed"]
    assert len(estimate(more="a;11;5", warns=warns).labels) == 6


def test_repairs_that_are_unmarked_or_on_a_missed_inspection(estimate):
    assert estimate(more="a;11;;yes\na;13;0", warns=["skipped (1)"]).deterioration == P
    assert estimate(more="a;13;0", infer_repairs=True, warns=["as repairs"]).deterioration == P


def test_likely_typing_errors_are_queried(estimate):
    assert (
        estimate(more="a;100;2\na;20100;2", warns=["left out (1)", "mistyped"]).deterioration == P
    )
    assert estimate(more="A;1;2\nA;2;2", warns=["'a' and 'A'"]).deterioration == P


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Bridge ID;InspectionYear;rating_value", None),
        ("Brücke;Jahr;Note", {"asset": "brücke", "period": "Jahr", "condition": "Note"}),
        ("asset;year;condition;year_built", None),
        ("asset;period;deck;condition", {"condition": "deck"}),
    ],
)
def test_headings(estimate, header, columns):
    result = estimate(header=header, columns=columns)
    assert result.deterioration == P
    assert ", ".join(map(repr, header.split(";")[:3])) in result.reading


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conditions": [9, 9, 8, 7, 6, 5, 4]}, "run backwards"),
        ({"conditions": [5, 4, 3, 2, 1, 5, 4]}, "--scale 5..1"),
        ({"conditions": "AAABBCC"}, "order ['a', 'b', 'c'] from new to failed"),
        ({"more": "a;11;99"}, "--unknown 99"),
        ({"more": "a;11;88"}, "line 9: condition: must be near"),
        ({"times": range(202301, 202308), "period": "week"}, "is ambiguous"),
        ({"times": range(2301, 2308), "period": "month"}, "'2301' is not a date"),
        ({"times": range(1001, 1008), "period": "30 days"}, "'1001' is not a date"),
        ({"times": [f"{2001 + t}.5" for t in PERIODS], "period": "month"}, "is not a date"),
        ({"header": "asset;month;condition;year"}, "split over ['month', 'year']"),
        ({"more": "a;11;3", "scale": "0..2"}, "line 9: condition: must be on the scale"),
        ({"conditions": "???????"}, "no inspection has a known condition"),
        ({"scale": "9-0"}, "as in good,fair,poor or 9..0"),
        ({"scale": "0..2,1"}, "lists '1' twice"),
        ({"scale": "0..999"}, "group conditions"),
        ({"times": [202311, 202312, *range(202401, 202406)]}, "'202311' looks like a date"),
        ({"times": [f"1/{t + 1}/2020" for t in PERIODS], "period": "month"}, "is ambiguous"),
        ({"times": range(2001, 2008), "more": "a;soon;2", "period": "year"}, "line 9: 'soon'"),
        ({"times": [f"{2001 + t}-01-01" for t in PERIODS], "period": 1}, "needs a unit"),
        ({"period": "1 m"}, "period: must be a number of years"),
        ({"period": 0}, "period: must be above 0"),
        ({"columns": {"rating": "deck"}}, "columns: takes"),
        ({"columns": {"condition": "deck"}}, "'asset,period,deck'"),
        ({"header": "asset;period;deck_rating;pier_rating"}, "--column condition="),
    ],
)
def test_logs_that_need_a_word_from_the_user(estimate, options, message):
    with pytest.raises(InstanceError, match=re.escape(message)):
        estimate(**options)


@pytest.mark.parametrize(
    "form",
    [
        *("%Y/%m/%d %H:%M:%S+00", "%Y-%m-%d %H:%M:%S.%f UTC", "%m/%d/%Y %I:%M:%S %p -05:00"),
        *("%a %b %d %Y %H:%M:%S GMT-0500 (Eastern Standard Time)", "%a %b %d %H:%M:%S EST %Y"),
        *("%a, %d %b %Y %H:%M:%S GMT", "%d%b%Y:%H:%M:%S", "%Y%m%d.0", "%m%Y", "%d%m%Y", "%YM%m"),
        *("%Y-%m-%d %H:%M Europe/Berlin", "%Y-%m-%dT%H:%M+01:00[Europe/Paris]", "%Y-%m-%d UTC"),
        *("%B %d, %Y at %I:%M %p", "%Y%j"),
    ],
)
def test_dates_as_other_programs_write_them(estimate, form):
    test_dates_a_few_days_off_the_month(estimate, form)


def test_clocks_and_offsets_count(estimate):
    zones = [timezone(timedelta(minutes=150 * (t % 3 - 1))) for t in PERIODS]
    start = datetime(2024, 1, 13, 9, tzinfo=UTC)
    times = [
        (start + timedelta(hours=t)).astimezone(z) for t, z in zip(PERIODS, zones, strict=True)
    ]
    texts = [f"{time:%d/%m/%Y %I:%M %p GMT%z} (Somewhere)" for time in times]
    for form in (None, "%d/%m/%Y %I:%M %p GMT%z (%Z)"):
        assert estimate(texts, period="hour", date_format=form).deterioration == P
    with pytest.raises(InstanceError, match=r"not a date of the form %Y; set .*%d/%m/%Y"):
        estimate(texts, period="hour", date_format="%Y")


@pytest.mark.parametrize("period", [None, 12])
@pytest.mark.parametrize("form", ["%Y%m", "%Y%m%d", "%m%Y", "%m%y"])
@pytest.mark.parametrize("kind", [str, int])
def test_packed_dates_do_not_count_periods(estimate, form, kind, period):
    times = [kind(date(1995 + t, 4 + t % 2, 15).strftime(form)) for t in PERIODS]
    header = "asset;date;condition"
    with pytest.raises(InstanceError, match="looks like a date") as refusal:
        estimate(times, header=header, period=period)
    offer = re.search(r"--date-format (\S+)\)", str(refusal.value))
    assert (
        estimate(times, header=header, period="year", date_format=offer and offer[1]).deterioration
        == P
    )


def test_numbers_that_only_resemble_packed_dates(estimate):
    days = [195 + t for t in PERIODS]
    assert estimate(days).deterioration == P
    assert estimate(days, header="asset;date;condition", period=1).deterioration == P
    assert estimate([200105 + 100 * t for t in PERIODS], period=100).deterioration == P
    assert estimate([f"{2001 + t}.0" for t in PERIODS], period="year").deterioration == P


def test_known_words_need_no_scale(estimate):
    words = [("Very good", "fair", "POOR")[x] for x in CONDITIONS]
    assert estimate(conditions=words).deterioration == P
    more = "a;1;closed\na;3;not rated"
    with pytest.raises(InstanceError, match="--unknown 'closed,not rated'"):
        estimate(conditions=words, more=more, unknown="closed")
    known = estimate(conditions=words, more=more, unknown="closed,not rated", warns=["skipped"])
    assert known.deterioration == P


def test_ranges_hold_decimals(estimate):
    index = [91.5, "84,2", 80, 79, 60.5, 52.1, 0.5]
    assert estimate(conditions=index, scale="[100..80],[79..60],[59..0]").deterioration == P
    index[3] = 79.5
    for scale in (None, "[100..80],[79..60],[59..0]"):
        with pytest.raises(InstanceError, match=r"ranges that meet.*\[100..80\],\[80..60\]"):
            estimate(conditions=index, scale=scale)
    assert estimate(conditions=index, scale="[100..80],[80..60],[60..0]").deterioration == P
    roughness = [0.8, 1, 1.5, 1.51, 2.6, 2.8, 4]
    assert estimate(conditions=roughness, scale="[0..1.5],[1.5..2.7],[2.7..9]").deterioration == P


def test_repeated_and_undated_rows_add_nothing(estimate):
    assert estimate(more="a;5;0\na;5.0;0", warns=["were dropped (2)"]).deterioration == P
    assert estimate(more="a;;1\na;NA;2", warns=["skipped (2)"]).deterioration == P


@pytest.mark.parametrize("heading", ["{}", "X{}", "rating_{}", "{}-05-14", "{}05", "year {}"])
@pytest.mark.parametrize("first", ["id,year_built", ",Bauwerk"])
def test_one_column_for_each_year(write, first, heading):
    header = ",".join([first, *(heading.format(2001 + t) for t in PERIODS)])
    path = write("log.csv", f"{header}\na,1990,{','.join(map(str, CONDITIONS))}")
    assert estimate_deterioration(path, period="year").deterioration == P


def test_several_columns_for_each_year(write):
    header = ",".join(f"pier_{2001 + t},deck_{2001 + t}" for t in PERIODS)
    path = write("log.csv", f"id,{header}\na," + ",".join(f"0,{x}" for x in CONDITIONS))
    with pytest.raises(InstanceError, match=r"\['pier', 'deck'\].*--column condition="):
        estimate_deterioration(path)
    assert estimate_deterioration(path, columns={"condition": "deck"}).deterioration == P


def test_yearly_columns_beside_an_unknown_heading_are_not_the_conditions(write):
    rows = "".join(f"a,{t},{x},1,2\n" for t, x in zip(PERIODS, CONDITIONS, strict=True))
    path = write("log.csv", f"id,year,deck,cost_2019,cost_2020\n{rows}")
    with pytest.raises(InstanceError, match="--column condition="):
        estimate_deterioration(path)
    assert estimate_deterioration(path, columns={"condition": "deck"}).deterioration == P


def test_a_date_format_needs_a_period_with_a_unit(estimate):
    with pytest.raises(InstanceError, match="needs a unit"):
        estimate(period=12, date_format="%Y%m")


def test_both_spellings_of_an_accent_are_one_label(estimate):
    labels = ["neuf", "neuf", "neuf", "us\u00e9", "use\u0301", "mort", "mort"]
    assert estimate(conditions=labels, scale="neuf,us\u00e9,mort").deterioration == P


def wide(write, headings, *rows):
    lines = [["id", *headings], *rows]
    return write("log.csv", "".join(",".join(map(str, line)) + "\n" for line in lines))


@pytest.mark.parametrize(("name", "columns"), [("repaired", {}), ("fix", {"repaired": "fix"})])
def test_yearly_columns_may_mark_repairs(write, name, columns):
    years = [2000, *(2001 + t for t in PERIODS)]
    path = wide(write, [*(f"rating_{y}" for y in years), f"{name}_2000"], ["a", 1, *CONDITIONS, 1])
    assert estimate_deterioration(path, columns=columns).deterioration == P


@pytest.mark.parametrize(
    ("more", "last", "doubt"),
    [
        ("replaced_2001", "a", "--column repaired=replaced"),
        ("deck_2012", "a", r"without a known condition or time were skipped \(1\)"),
        ("pier_2001", "Average", "'Average' became an asset"),
    ],
)
def test_what_yearly_columns_leave_in_doubt_is_named(write, more, last, doubt):
    path = wide(write, [*(f"rating_{2001 + t}" for t in PERIODS), more], [last, *CONDITIONS, 0])
    with pytest.warns(InstanceWarning, match=doubt):
        assert estimate_deterioration(path).deterioration == P


def test_a_date_heads_one_column_of_a_series(write):
    with pytest.raises(InstanceError, match="duplicate column '2002'"):
        estimate_deterioration(wide(write, [2001, 2002, 2002], ["a", 0, 1, 2]))


def test_one_column_for_each_month_or_quarter(write):
    months = [f"{date(2020 + (6 + t) // 12, (6 + t) % 12 + 1, 1):%b %Y}" for t in PERIODS]
    quarters = [f"Q{t % 4 + 1} {2020 + t // 4}" for t in PERIODS]
    for period, headings in (("month", months), ("quarter", quarters)):
        path = wide(write, headings, ["a", *CONDITIONS])
        assert estimate_deterioration(path, period=period).deterioration == P


@pytest.mark.parametrize("first", [1995, 2001, 2010])
@pytest.mark.parametrize("form", ["{0}/{1:02}", "{0}-{1:02}", "{0}-{2}"])
def test_financial_years_are_not_months(estimate, form, first):
    years = [form.format(first + t, (first + t + 1) % 100, first + t + 1) for t in PERIODS]
    assert estimate(years, period="year").deterioration == P


def test_months_that_look_like_financial_years_stay_months(estimate):
    found = estimate(["2009-10", "2010-11", "2011-12"], [0, 1, 1], period="month")
    assert "periods apart: 13 to 13" in found.reading


def test_the_previous_condition_is_not_the_condition(estimate):
    rows = [f"0;{x}" for x in CONDITIONS]
    header = "asset;period;previous_rating;deck_rating"
    assert estimate(conditions=rows, header=header, warns=["'deck_rating'"]).deterioration == P
