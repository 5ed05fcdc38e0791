"""A score sheet from a folder of handed-in notebooks. This runs the students' code."""

import csv
import json
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nbformat
from nbclient.exceptions import DeadKernelError
from nbclient.util import run_sync

from symcat.course import authoring, blanks, marking
from symcat.errors import SymcatError
from symcat.markup import escape_csv
from symcat.progress import progress_bar

# Saved after every cell, so that a kernel that dies later does not cost the earlier answers.
_SAVE = """
def _save_scores(*_):
    import json, pathlib
    from symcat.course import question, variation
    found = question.RECORD, question.POINTS, variation.SEEDS
    pathlib.Path({path!r}).write_text(json.dumps(found, default=float))
get_ipython().events.register("post_run_cell", _save_scores)
"""


@dataclass
class _Submission:
    name: str
    verdicts: dict[str, str] = field(default_factory=dict)
    points: dict[str, float] = field(default_factory=dict)
    written: dict[str, str] = field(default_factory=dict)  # by the heading of its column
    seeds: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def grade(folder: Path, output: Path, timeout: int) -> int:
    """Write the sheet, and return the number of notebooks in it."""
    paths = [p for p in sorted(folder.rglob("*.ipynb")) if ".ipynb_checkpoints" not in p.parts]
    if not paths:
        raise SymcatError(f"There are no notebooks in {folder}.")
    if output.exists() or not output.parent.is_dir():
        raise SymcatError(f"{output} exists already, or its folder does not. Set --output.")
    bar = progress_bar(paths, "Grading", "notebook")
    submissions = [_run(path, path.relative_to(folder).as_posix(), timeout) for path in bar]
    names = list(dict.fromkeys(name for found in submissions for name in found.verdicts))
    points = {name: own for found in submissions[::-1] for name, own in found.points.items()}
    written = list(dict.fromkeys(name for found in submissions for name in found.written))
    with output.open("x", newline="", encoding="utf-8-sig") as file:  # the mark is for Excel
        rows = [["notebook", "seed", "score", "out_of", *names, "problems", *written]]
        for found in submissions:
            score = sum(points[name] for name, own in found.verdicts.items() if own == "correct")
            totals = f"{score:g}", f"{sum(points[name] for name in names):g}"
            verdicts = [found.verdicts.get(name, "blank") for name in names]
            texts = ["; ".join(found.problems), *(found.written.get(name, "") for name in written)]
            rows.append([found.name, " ".join(found.seeds), *totals, *verdicts, *texts])
        csv.writer(file).writerows([escape_csv(str(cell)) for cell in row] for row in rows)
    return len(submissions)


def _run(path: Path, name: str, timeout: int) -> _Submission:
    try:
        handed_in = authoring.read(path)
    except SymcatError as error:
        return _Submission(name, problems=[str(error)])
    found = _Submission(name)
    for cell, task in marking.tasks(handed_in):
        if blanks.is_written(cell):
            heading = f"{task.name} (mark by hand, out of {task.points:g})"
            text = cell.source.replace(blanks.PROMPT, "")
            found.written[heading] = f"{found.written.get(heading, '')}\n{text}".strip()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        record = Path(scratch) / "scores.json"
        sources = [cell.source for cell in handed_in.cells if cell.cell_type == "code"]
        cells = map(nbformat.v4.new_code_cell, [_SAVE.format(path=str(record)), *sources])
        notebook = nbformat.v4.new_notebook(cells=list(cells))
        runner = authoring.client(notebook, Path(scratch), timeout, allow_errors=True)
        runner.shutdown_kernel = "immediate"
        _execute(runner, notebook, found)
        if record.exists():
            found.verdicts, found.points, found.seeds = json.loads(record.read_text())
    for number, cell in enumerate(notebook.cells):
        errors = [output.ename for output in cell.outputs if output.output_type == "error"]
        found.problems += [f"code cell {number}: {e}" for e in errors if e != "KeyboardInterrupt"]
    return found


def _execute(runner: Any, notebook: Any, found: _Submission) -> None:
    """Run every cell. One that overruns is interrupted; if it will not stop, the rest are lost."""
    limit = runner.timeout
    with runner.setup_kernel(cleanup_kc=True):
        for number, cell in enumerate(notebook.cells):
            runner.timeout = limit if number > 1 else max(limit, 60)  # the first cells import
            try:
                runner.execute_cell(cell, number)
            except TimeoutError:
                found.problems.append(f"code cell {number}: stopped after {runner.timeout} s")
                run_sync(runner.km.interrupt_kernel)()
                try:
                    runner.execute_cell(
                        nbformat.v4.new_code_cell("pass"), number, store_history=False
                    )
                except (TimeoutError, DeadKernelError):
                    found.problems.append("the rest was not run")
                    return
            except DeadKernelError:
                found.problems.append(
                    f"code cell {number}: the kernel died, and the rest was not run"
                )
                return
