"""What the lectures and exercises use: checks of answers, and steady notebook output.

>>> import symcat as sc
>>> sc.course.Exercise("half", 0.5).check(1 / 2)
Correct.
"""

from symcat.course.equivalence import same
from symcat.course.exercise import Exercise
from symcat.course.notebook_output import setup, show
from symcat.course.sets import exercise_set
from symcat.course.variation import vary

__all__ = ["Exercise", "exercise_set", "same", "setup", "show", "vary"]
