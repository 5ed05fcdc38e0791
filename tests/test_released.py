"""What was released keeps working: names, arguments, flags, JSON keys and students' tables.

tests/data/released.json describes version 0.1.0. Add to it at a release, and never take from it.
"""

import contextlib
import inspect
import io
import json
import re

import pytest
from gallery import example
from support import ROOT

import symcat as sc
from symcat.cli import main
from symcat.course.equivalence import entries

RELEASED = json.loads((ROOT / "tests/data/released.json").read_text())


def arguments(item):
    """Each argument's kind, name and default; None for what cannot be called."""
    if not (inspect.isfunction(getattr(item, "__func__", item)) or inspect.isclass(item)):
        return None
    try:
        listed = inspect.signature(getattr(item, "__func__", item)).parameters.values()
    except ValueError:  # an exception class
        return None
    return [
        [x.kind.name, x.name, None if x.default is x.empty else repr(x.default)] for x in listed
    ]


def members(thing):
    """Properties are not evaluated."""
    found = {name: inspect.getattr_static(thing, name) for name in dir(thing) if name[0] != "_"}
    return {name: arguments(item) for name, item in found.items()}


def output(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(words)
    return text.getvalue()


def flags(command):
    return sorted(set(re.findall(r"--[a-z-]+\b", output(command, "--help"))))


def json_keys(words):
    def paths(item, path):
        if isinstance(item, list):
            return {own for entry in item for own in paths(entry, path)}
        if not isinstance(item, dict):
            return {path}
        return {path}.union(*(paths(value, f"{path}/{key}") for key, value in item.items()))

    return sorted(paths(json.loads(output(*words.split(), "--json")), ""))


def assignment(lecture, seed):
    """The student's counts, and each exercise's name with the answer if that is numbers."""
    found = sc.course.exercise_set(lecture, seed)
    answers = {}
    for exercise in found.values():
        with contextlib.suppress(AttributeError, TypeError, ValueError):
            answers[exercise.name] = None
            answers[exercise.name] = [float(entry) for entry in entries(exercise._expected)]
    return {"counts": found.table.to_frame().iloc[:, -1].astype(str).tolist(), "answers": answers}


def check_accepts(now, then):
    """A call that was valid still is, and means the same."""
    if then is None:
        return
    now, then = ([own for own in each if own[1] != "self"] for each in (now, then))
    by_position = [own for own in then if own[0] != "KEYWORD_ONLY"]
    assert now[: len(by_position)] == by_position
    assert all(own[1:] in [entry[1:] for entry in now] for own in then)
    added = [own for own in now if own[1] not in [entry[1] for entry in then]]
    assert all(default is not None or "VAR" in kind for kind, _, default in added)


@pytest.mark.parametrize("package", RELEASED["exports"])
def test_exported_names_keep_their_arguments(package):
    module = getattr(sc, package) if package else sc
    for name, then in RELEASED["exports"][package].items():
        assert name in module.__all__
        check_accepts(arguments(getattr(module, name)), then)


@pytest.mark.parametrize("name", RELEASED["members"])
def test_results_keep_their_members(name):
    now = members(example(name))
    for member, then in RELEASED["members"][name].items():
        check_accepts(now[member], then)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_commands_keep_their_flags(command):
    assert set(RELEASED["flags"][command]) <= set(flags(command))


@pytest.mark.parametrize("words", RELEASED["json"])
def test_json_keeps_its_keys(words):
    assert set(RELEASED["json"][words]) <= set(json_keys(words))


@pytest.mark.parametrize("lecture", RELEASED["assignments"])
def test_a_seed_keeps_its_table_and_answers(lecture):
    now, then = assignment(int(lecture), "ada"), RELEASED["assignments"][lecture]
    assert now["counts"] == then["counts"]
    for name, numbers in then["answers"].items():
        assert now["answers"][name] == (numbers and pytest.approx(numbers, rel=1e-6, abs=1e-9))
