"""What the lectures and exercises use: checks of answers, and steady notebook output.

>>> import symcat as sc
>>> sc.course.Exercise("half", 0.5).check(1 / 2)
Correct.
"""

from symcat.course.equivalence import same
from symcat.course.exercise import Exercise
from symcat.course.implementation import Implementation
from symcat.course.notebook_output import as_in_text, setup, show
from symcat.course.proof import proved
from symcat.course.sets import exercise_set
from symcat.course.steps import Steps
from symcat.course.variation import vary

__all__ = [
    "Exercise",
    "Implementation",
    "Steps",
    "as_in_text",
    "exercise_set",
    "proved",
    "same",
    "setup",
    "show",
    "vary",
]
