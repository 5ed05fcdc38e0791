import json

import numpy as np
import pytest
from support import ZHOU

import symcat as sc
from symcat.cli import main

MUSCATINE = ["fit", "muscatine", "--variables", "obese_1977", "obese_1981", "--strata", "gender"]


def test_the_main_job_prints_every_part(capsys):
    assert main([*MUSCATINE, "--mechanism", "bcmar"]) == 0
    printed = capsys.readouterr()
    for part in ("parameters  data df  rank", "Closed form", "0.6895", "The methods agree."):
        assert part in printed.out
    assert printed.out.isascii()
    assert printed.err == ""


def test_json_gives_the_same_for_programs(capsys):
    assert main([*MUSCATINE, "--mechanism", "BCMAR", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    expected = [ZHOU[name]["unrestricted"] for name in ("boys", "girls")]
    found = [row["probability"] for row in report["fit"]["probabilities"]]
    np.testing.assert_allclose(found, expected[0]["theta"] + expected[1]["theta"], atol=1e-6)
    assert report["fit"]["loglik"] == pytest.approx(sum(e["loglik"] for e in expected), abs=1e-5)
    assert report["closed_form"]["formulas"]["phi_1|2^(0)"] == "497/1296"
    assert (report["identifiability"]["rank"], report["cross_check"]["agree"]) == (16, True)


def test_a_boundary_fit_of_a_file_warns_and_has_null_for_its_error(tmp_path, capsys):
    path = tmp_path / "table.csv"
    sc.datasets.load("zhou_3b").to_frame().to_csv(path, index=False)
    assert main(["fit", str(path), "--mechanism", "bcmar", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["fit"]["std_errors"]["phi_2^(1)"] is None
    assert "boundary" in printed.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.csv"], "neither a file nor"),
        (["muscatine", "--mechanism", "brd1"], "--variables"),
        (["slovenia", "--variables", "votes"], "attendance"),
    ],
)
def test_bad_input_is_one_line_and_status_2(arguments, cause, capsys):
    assert main(["fit", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
