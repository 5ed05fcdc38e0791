"""Within one version, every object can be cached and sent to another process."""

import pickle
import subprocess
import sys

import gallery
import pandas as pd
import pytest
from support import flags_allowed, zhou

import symcat as sc


def shown(item):
    text = repr(item)
    return type(item) if " at 0x" in text else text


@pytest.mark.parametrize("name", gallery.MAKERS)
def test_an_object_comes_back_the_same(name):
    original = gallery.example(name)
    with flags_allowed():
        expected = shown(original)  # this fills its caches, which must then travel or be dropped
        assert shown(pickle.loads(pickle.dumps(original))) == expected


def test_a_fit_of_ones_own_model_works_in_another_process():
    fit = sc.Model(zhou("3A").table, gallery.own_measurement(), sc.BCMAR("common")).fit()
    job = (
        "import pickle, sys; fit = pickle.load(sys.stdin.buffer); "
        "pickle.dump((fit.summary(), fit.model.fit('em').loglik), sys.stdout.buffer)"
    )
    found = subprocess.check_output([sys.executable, "-c", job], input=pickle.dumps(fit))
    summary, loglik = pickle.loads(found)
    pd.testing.assert_frame_equal(summary, fit.summary())
    assert loglik == pytest.approx(fit.loglik)
