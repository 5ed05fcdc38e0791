import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import symcat as sc
from symcat.course import Exercise, same, show, vary

MODEL = sc.Model(sc.Table.symbolic(2, 2, patterns="monotone"))
S = MODEL.symbols
x, y = sp.symbols("x y")


def test_a_formula_may_use_the_constraint_named_totals_and_the_students_own_symbols():
    exercise = Exercise("score", MODEL.score(ignorable=True)[2], model=MODEL)
    t21, t22 = sp.symbols("theta_21 theta_22", positive=True)
    n21, n22 = sp.Symbol("n_(0),21", integer=True), sp.Symbol("n_(0),22")
    assert exercise.check(n21 / t21 - n22 / t22)
    assert exercise.check((n21 * t22 - (sp.Symbol("n_(0),2+") - n21) * t21) / (t21 * t22))


def test_a_wrong_formula_gets_a_point_at_which_it_really_differs():
    verdict = Exercise("square", (x + y) ** 2).check(x**2 + y**2)
    point = dict(part.split(" = ") for part in verdict.message[3:].split(", ")[:2])
    a, b = float(point["x"]), float(point["y"])
    assert verdict.status == "wrong"
    assert f"is {a * a + b * b:.8g} and should be {(a + b) ** 2:.8g}" in verdict.message


@pytest.mark.parametrize("blank", [..., None, "", [..., ...], [1, None]])
def test_blank_is_not_wrong(blank):
    assert Exercise("pair", [1, 2]).check(blank).status == "blank"


def test_usual_slips_are_named():
    exercise = Exercise("estimate", MODEL.closed_form()["theta_11"], model=MODEL)
    assert "sign" in exercise.check(-MODEL.closed_form()["theta_11"]).message
    assert "complete cases only" in exercise.check(S["n_(0),11"] / sp.Symbol("n_0")).message
    assert "percentage" in Exercise("share", 0.25).check(25).message


def test_numbers_pass_within_the_tolerance_and_the_answer_is_not_given_away():
    exercise = Exercise("third", sp.Rational(1, 3), tolerance=0.001)
    assert all(map(exercise.check, (0.334, np.float32(0.3333), sp.sqrt(sp.S(1) / 9), [1 / 3])))
    assert not any(
        map(exercise.check, (0.335, 0.0, np.nan, sp.oo, sp.I, x, "1/3", True, [1, 3], {}))
    )
    assert "0.001" in exercise.check(0.335).message
    assert "0.333" not in exercise.check(0.335).message


def test_a_constant_may_be_dropped_only_where_that_is_allowed():
    loglik = MODEL.loglik(ignorable=True)
    shifted = loglik + sp.log(sp.factorial(MODEL.table.n))
    assert Exercise("free", loglik, model=MODEL, up_to_constant=True).check(shifted)
    assert not Exercise("free", loglik, model=MODEL, up_to_constant=True).check(2 * loglik)
    assert not Exercise("fixed", loglik, model=MODEL).check(shifted)


def test_words_and_sets_of_names():
    assert all(map(Exercise("letter", "b").check, ("b", " B ", "(b)", ["b"])))
    names = Exercise("names", {"phi", "phi_1^(1)"})
    assert names.check((sp.Symbol("phi"), "phi_1^(1)"))
    assert "missing" in names.check("phi").message
    assert names.check(3).status == "wrong"


def test_a_word_that_is_not_on_offer_is_not_called_false():
    exercise = Exercise("names", {"phi", "tau"}, choices=["phi", "psi", "tau"])
    assert exercise.check("tau, phi")
    assert "Choose from phi, psi, tau" in exercise.check(["phi", "tua"]).message


def test_any_total_may_be_written_with_a_plus_sign():
    assert Exercise("sum", S["n_(0),11"] + S["n_(0),21"], model=MODEL).check(sp.Symbol("n_(0),+1"))


def tower(height):
    value = x + 2
    for _ in range(height):
        value = sp.Pow(value + 2, value, evaluate=False)
    return value


def deep(levels):
    value = x
    for _ in range(levels):
        value = sp.Add(sp.Mul(value, value, evaluate=False), x, evaluate=False)
    return value


@pytest.mark.parametrize(
    "make",
    [
        lambda: tower(12),
        lambda: deep(200),
        lambda: deep(5000),
        lambda: sp.Sum(x**y, (y, 1, 10**12)),
        lambda: sp.Integral(sp.exp(sp.exp(x**x)), x),
        lambda: sp.factorial(x * 10**400, evaluate=False),
        lambda: sp.Function("f")(x),
        lambda: sp.Symbol("typo"),
        lambda: "__import__('os')",
    ],
)
def test_an_answer_that_would_hang_sympy_is_simply_wrong(make):
    verdict = Exercise("x", x).check(make())
    assert verdict.status == "wrong"
    assert verdict.message


def test_a_sum_may_be_left_unexpanded():
    assert Exercise("series", x + x**2 + x**3).check(sp.Sum(x**y, (y, 1, 3)))


@given(st.lists(st.integers(-4, 4), min_size=6, max_size=6), st.integers(1, 1000))
def test_equivalence_agrees_with_sympys_own_algebra(c, divisor):
    formula = (c[0] * x + c[1] * y + c[2]) ** 2 / (1 + x * y) + (c[3] * x - c[4]) * (y + c[5])
    assert same(sp.factor(formula), formula)
    assert not same(sp.expand(formula) + x / divisor, formula)


def test_hints_come_one_at_a_time():
    exercise = Exercise("hinted", 1, hints=["idea", "method"])
    assert [repr(exercise.hint()) for _ in range(2)] == ["Hint 1 of 2: idea", "Hint 2 of 2: method"]


def test_a_seed_fixes_a_table():
    table = sc.datasets.load("zhou_3a")
    assert vary(table, None) is table
    assert vary(table, "ada") == vary(table, "ada") != vary(table, "bob")
    assert "Simulated" in repr(vary(table, 7))
    assert "Source" not in repr(vary(table, 7))
    # Handed-out notebooks are graded later, so a seed's table must never change.
    assert vary(table, "ada").to_frame()["count"].tolist() == [63, 147, 33, 67, 85, 60, 23, 72, 53]


def test_show_rounds_and_escapes():
    assert repr(show({"<b>": -1e-9}, 2)).split() == ["value", "<b>", "0.00"]
    assert "<b>" not in show({"<b>": 1.0})._repr_html_()
    assert r"y &= \frac{1}{x}" in show({y: 1 / x})._repr_markdown_()
