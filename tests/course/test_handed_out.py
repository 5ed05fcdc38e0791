"""Notebooks that were assigned with the first release get the marks that it gave.

assigned.json has the code of its solutions, and its verdicts on those and on other answers. This
file wrote it, run as a script in a checkout of that release.
"""

import contextlib
import json
import sys
import warnings
from pathlib import Path

import matplotlib
import pytest

RECORDED = Path(__file__).parents[1] / "data/assigned.json"


def variations(answer):
    yield from (answer, ..., *"abcd", 0, [answer, answer])
    for factor in (-1, 1.1, 100):
        with contextlib.suppress(TypeError):
            yield [x * factor for x in answer] if isinstance(answer, list) else answer * factor


def marks(cells, seed):
    """For each exercise, the first letter of the verdict on each variation of its solution."""
    namespace, found = {}, {}
    with warnings.catch_warnings(action="ignore"), matplotlib.rc_context():
        for cell in cells:
            cell = cell.replace("sc.course.setup()", "").replace("SEED = None", f"SEED = {seed!r}")
            work, is_checked, _ = cell.rpartition(".check(answer)")
            work, _, name = work.rpartition("\n") if is_checked else (cell, "", "")
            exec(work, namespace)
            if is_checked:
                exercise, answers = eval(name, namespace), variations(namespace["answer"])
                found[exercise.name] = "".join(exercise.check(x).status[0] for x in answers)
    return found


@pytest.mark.parametrize("lecture", range(1, 17))
def test_the_same_answers_get_the_same_marks(lecture, monkeypatch):
    monkeypatch.setattr("symcat.course.question.RECORD", record := {})
    monkeypatch.setattr("symcat.course.question.POINTS", points := {})
    then = json.loads(RECORDED.read_text(encoding="utf-8"))[lecture - 1]
    assert all(own.startswith("cb") for own in then["marks"].values())
    assert marks(then["cells"], "ada") == then["marks"]
    assert points == dict.fromkeys(record, 1) == dict.fromkeys(then["marks"], 1)


if __name__ == "__main__":
    sets = []
    for path in sorted(Path(sys.argv[1]).glob("exercises/*_solutions.ipynb")):
        code = (c for c in json.loads(path.read_bytes())["cells"] if c["cell_type"] == "code")
        cells = ["".join(cell["source"]) for cell in code]
        sets.append({"cells": cells, "marks": marks(cells, "ada")})
    RECORDED.write_text(json.dumps(sets, indent=0) + "\n", encoding="utf-8")
