"""Records from frames and files, wide and long."""

import numpy as np
import pandas as pd
import pytest
from support import AWKWARD_LABELS

import symcat as sc
from symcat.continuous import DiggleKenward, read_records

WIDE = pd.DataFrame(
    {
        "arm": ["None", "b", "None"],
        "age": [61.5, 70, 48],
        "y_2": [1.25, 2, 3],
        "y_10": [4.5, None, -6],
    }
)
COVARIATES = ["arm", "age"]


def same(records):
    frame = records.to_frame().reset_index(drop=True)
    return frame.astype({"arm": WIDE.arm.dtype}).equals(WIDE)


@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ","}, {"na_rep": "NA", "encoding": "utf-16"}]
)
def test_text_files(options, tmp_path):
    WIDE.rename_axis("id").to_csv(tmp_path / "trial.csv", **options)
    assert same(read_records(tmp_path / "trial.csv", covariates=COVARIATES))


def test_a_workbook_and_a_marker_of_ones_own(tmp_path):
    WIDE.fillna(-99).to_excel(tmp_path / "trial.xlsx", index=False)
    assert same(read_records(tmp_path / "trial.xlsx", covariates=COVARIATES, missing=[-99]))


def test_long_data_in_any_order_with_absent_rows():
    rows = pd.wide_to_long(WIDE.rename_axis("id").reset_index(), "y", "id", "week", sep="_")
    rows = rows.dropna().reset_index().sort_values(["id", "week"], ascending=[True, False])
    records = read_records(rows, covariates=COVARIATES, long=["id", "week", "y"])
    assert same(records) and records.to_frame().index.name == "id"
    with pytest.raises(sc.DataError, match="already has a row"):
        read_records(pd.concat([rows, rows]), long=["id", "week", "y"])
    with pytest.raises(sc.DataError, match="changes within id 0"):
        read_records(rows.assign(age=range(5)), covariates=COVARIATES, long=["id", "week", "y"])


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (WIDE, {}, "row 0, column 'arm': 'None' is not a finite number"),
        (WIDE.assign(y_2=[1, np.inf, 2]), {"covariates": COVARIATES}, "row 1, column 'y_2'"),
        (WIDE.assign(count=2), {"covariates": COVARIATES}, "no weights"),
        (WIDE, {"outcomes": ["age"], "covariates": COVARIATES}, "named once"),
        (WIDE, {"outcomes": ["y_3"]}, "no single column 'y_3'"),
        (WIDE.assign(id=[1, 2, "Total"]), {"covariates": COVARIATES}, "row 2: .* totals"),
        (WIDE[:0], {}, "no rows"),
    ],
)
def test_bad_input_names_its_cause(frame, options, message):
    with pytest.raises(sc.DataError, match=message):
        read_records(frame, **options)


def test_a_number_that_can_be_read_in_two_ways_is_refused(tmp_path):
    (tmp_path / "trial.tsv").write_text("y1\ty2\n1,234\t2\n3,456\t4\n")
    with pytest.raises(sc.DataError, match="decimal="):
        read_records(tmp_path / "trial.tsv")
    assert read_records(tmp_path / "trial.tsv", decimal=",").to_frame().y1[0] == 1.234


def test_labels_stay_text():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"g": AWKWARD_LABELS * 20, "<i>": rng.normal(size=120), "$": rng.normal(size=120)}
    )
    frame.loc[::7, "$"] = np.nan
    records = read_records(frame, covariates=["g"])
    for shown in (records, DiggleKenward(records, "g", "1").fit()):
        assert "&#60;i&#62;" in shown._repr_html_() and "<b>" not in shown._repr_html_()


def test_an_empty_row_is_a_unit_only_if_units_have_no_identifier(tmp_path):
    (tmp_path / "named.csv").write_text("id,y1,y2\n1,2,3\n,,\n2,,\n3,4,5\n")
    (tmp_path / "plain.csv").write_text("y1,y2\n2,3\n,\n4,5\n")
    assert read_records(tmp_path / "named.csv") == read_records(tmp_path / "plain.csv")


def test_occasions_that_are_not_numbers():
    rows = pd.DataFrame(
        {"id": [1, 2, 2], "visit": ["2021-01-05", "2020-11-01", "2021-01-05"], "y": [1, 2, 3]}
    )
    for frame in (rows, rows.assign(visit=pd.to_datetime(rows.visit))):
        assert read_records(frame, long=list(rows)).to_frame().loc[2].tolist() == [2, 3]
    named = read_records(rows.assign(visit=["end", "start", "end"]), long=list(rows))
    assert named.outcomes == ("y_start", "y_end")
    at_odds = pd.DataFrame({"id": [1, 1, 2, 2], "visit": [*"abba"], "y": [1, 2, 3, 4]})
    with pytest.raises(sc.DataError, match="order of the occasions"):
        read_records(at_odds, long=list(at_odds))
