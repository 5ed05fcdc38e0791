"""The shape of a lecture, and its folded answers. nbval compares its outputs."""

import re

import pytest
from support import ROOT

from symcat.course import authoring
from symcat.course.notebook_output import DIFFERS

LECTURES = pytest.mark.parametrize(
    "path", sorted(ROOT.glob("lectures/[0-9]*.ipynb")), ids=lambda path: path.stem
)


def has_tag(cell, *tags):
    return bool({*tags} & {*cell.metadata.get("tags", ())})


def turns(notebook):
    """Each cell for the student, with the code in the folded answer that follows it."""
    for cell, following in zip(notebook.cells, notebook.cells[1:], strict=False):
        if has_tag(cell, "your-turn"):
            folded = re.match(
                r"<details>.*?```python\n(.*?)```.*?</details>", following.source, re.S
            )
            yield cell, folded[1]


@LECTURES
def test_a_lecture_has_turns_and_reading_and_no_assertion_in_view(path):
    notebook = authoring.read(path)
    assert len([*turns(notebook)]) >= 2
    for cell, _ in turns(notebook):
        assert "Not attempted" in cell.outputs[-1].data["text/plain"]
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        is_hidden = has_tag(cell, "check", "hide-input")
        assert cell.metadata.get("jupyter", {}).get("source_hidden", False) == is_hidden
        assert cell.source.startswith("# ") or not is_hidden  # a folded cell shows its first line
        assert not re.search(r"^assert ", cell.source, re.M)
        if re.search(r"^ +assert ", cell.source, re.M):
            assert has_tag(cell, "check")
            assert "with as_in_text():" in cell.source
    text = path.read_text(encoding="utf-8")
    assert DIFFERS not in text
    assert "## Reading" in text


@pytest.mark.slow
@LECTURES
def test_the_folded_answers_pass_and_leave_the_rest_as_it_was(path):
    notebook = authoring.read(path)
    for cell, answer in turns(notebook):
        cell.source = answer + cell.source.splitlines()[-1]
    authoring.client(notebook, path.parent, 600).execute(cleanup_kc=True)
    for cell, _ in turns(notebook):
        assert cell.outputs[-1].data["text/plain"] == "Correct.", cell.source
    assert DIFFERS not in authoring.text(notebook).decode()
