"""A lecture as slides: its statements, formulas and results, with the prose as speaker's notes."""

import copy
import re
from collections.abc import Iterator
from typing import Any

import nbformat

_ON_SLIDE = re.compile(r"\$\$|[>|]|[-*] |[0-9]+\. |\*\*|<details")
_MOST_CHARACTERS = 700


def as_slides(lecture: Any) -> Any:
    notebook, cells, used = copy.deepcopy(lecture), [], 0
    for cell in notebook.cells:
        if "check" in cell.metadata.get("tags", ()):
            continue
        for piece, is_shown in _pieces(cell):
            is_code = piece.cell_type == "code"
            is_answer = piece.source.startswith("<details")
            size = _MOST_CHARACTERS * 4 // 5 if is_code else len(piece.source)
            if not is_shown:
                kind = "notes"
            elif not is_code and piece.source.startswith("#"):
                kind, used = "slide", 0
            elif used and not is_answer and used + size > _MOST_CHARACTERS:
                kind, used = "subslide", size
            else:
                kind, used = "-", used + size
            piece.metadata["slideshow"] = {"slide_type": kind}
            cells.append(piece)
    notebook.cells = _notes_last(cells)
    return notebook


def _pieces(cell: Any) -> Iterator[tuple[Any, bool]]:
    """Each paragraph as a cell, and whether it goes on a slide."""
    if cell.cell_type == "code":
        if cell.outputs and "your-turn" not in cell.metadata.get("tags", ()):
            if any("image/png" in output.get("data", ()) for output in cell.outputs):
                cell.metadata["tags"] = sorted({*cell.metadata.get("tags", ()), "hide-input"})
            yield cell, True
        return
    blocks = re.findall(r"<details.*?</details>|(?:\$\$.*?\$\$|[^\n]|\n(?!\n))+", cell.source, re.S)
    blocks = [block.strip() for block in blocks if block.strip()]
    for block, following in zip(blocks, [*blocks[1:], ""], strict=True):
        is_shown = block.startswith("#") or bool(_ON_SLIDE.match(block))
        if not is_shown and re.match(r"\$\$|[-*] ", following):  # its last sentence leads in
            *before, block = re.split(r"(?<=[.?]) (?=[A-Z])", block)
            if before:
                yield nbformat.v4.new_markdown_cell(" ".join(before)), False
            is_shown = True
        yield nbformat.v4.new_markdown_cell(block), is_shown


def _notes_last(cells: list[Any]) -> list[Any]:
    """reveal.js wants a slide's notes after all that it shows."""
    ordered: list[Any] = []
    notes: list[Any] = []
    for cell in cells:
        kind = cell.metadata["slideshow"]["slide_type"]
        if kind in ("slide", "subslide"):
            ordered, notes = ordered + notes, []
        (notes if kind == "notes" else ordered).append(cell)
    return ordered + notes
