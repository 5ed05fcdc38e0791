"""The examples in the README and the manual run, and the reference is complete."""

import doctest
import inspect
import re
import shlex

import matplotlib
import pytest
from support import ROOT

import symcat as sc
from symcat.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = [sc, *filter(inspect.ismodule, (getattr(sc, name) for name in sc.__all__))]
PUBLIC = [(package, name) for package in PACKAGES for name in package.__all__]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, namespace)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_readme_example_prints_what_it_says(capsys):
    matplotlib.use("agg")
    example = re.search(r"```python\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.DOTALL)[1]
    exec(example, {})
    assert len(example.splitlines()) == 10
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*# (.*)", example)


def test_the_readmes_first_command_runs_the_main_job(capsys):
    arguments = re.search(r"bin/symcat (fit .*)", PAGES[0].read_text(encoding="utf-8"))[1]
    assert main(shlex.split(arguments)) == 0
    assert "The methods agree." in capsys.readouterr().out


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    model = sc.Model(sc.datasets.load("zhou_3a"), mechanism=sc.BCMAR())
    fit = model.fit()
    results = [
        *(model.table, model, fit, fit.bootstrap(2, seed=0), model.closed_form(), model.compile()),
        *(model.identifiability(), model.derivation(), model.cross_check()),
    ]
    public = list(PUBLIC)
    public += [(type(r), name) for r in results for name in dir(type(r)) if name[0] != "_"]
    for owner, name in public:
        assert inspect.getdoc(getattr(owner, name)), name
        assert re.search(rf"[`.]{name}\b", reference), f"{name} is not in docs/reference.md"


def test_every_public_name_has_an_example_of_its_own():
    # An inherited docstring does not count. The examples are run by --doctest-modules.
    examples = doctest.DocTestParser().get_examples
    lacking = [
        f"{package.__name__}.{name}"
        for package, name in PUBLIC
        if not any(
            not example.options.get(doctest.SKIP)
            for example in examples(getattr(package, name).__doc__ or "")
        )
    ]
    assert not lacking
