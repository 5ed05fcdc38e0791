"""The roads to a maximum of one part. Whichever is taken, the end point is examined afresh."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symcat.errors import NoClosedFormError
from symcat.fitting.parts import Part
from symcat.numeric.batch import climb_all
from symcat.numeric.charts import Chart
from symcat.numeric.em import run_em
from symcat.numeric.functions import Array, ratio, weighted_log
from symcat.numeric.likelihood import expected_information, outer_information, per_unit
from symcat.numeric.newton import maximise
from symcat.numeric.optimality import Geometry, Objective, examine
from symcat.numeric.starts import cornered, inside
from symcat.symbolic.evaluating import evaluate

METHODS = ("auto", "closed_form", "newton", "scoring", "em")
_MOST_FOR_NEWTON_FIRST, _MOST_FOR_NEWTON = 300, 1000  # its steps cost the cube of the size
_PLAIN_EM_STEPS = 3000
# On the way to infinity the slope is about what is left to gain, which must be below `rounding`.
_FLAT_SLOPE = 2e-12


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where a road ended. `rivals` are the confirmed maxima reached from other starts."""

    part: Part
    method: str
    point: Array
    path: Array
    rivals: tuple["Maximum", ...] = ()

    @cached_property
    def geometry(self) -> Geometry:
        with np.errstate(all="ignore"):
            objective = _objective(self.part, "newton")
            return examine(objective, self.part.engine.constraints, self.point)

    @cached_property
    def loglik(self) -> float:
        with np.errstate(all="ignore"):
            return self.part.engine.likelihood.loglik(self.point, self.part.counts)

    @property
    def rounding(self) -> float:
        """Log-likelihoods closer than this are equal."""
        return 1e-11 * (1 + float(self.part.counts.sum()))

    @property
    def has_lower_rival(self) -> bool:
        return any(rival.loglik < self.loglik - self.rounding for rival in self.rivals)

    @property
    def is_global(self) -> bool:
        """Whether no other maximum can be higher: by concavity, or by fitting the table exactly."""
        if not self.geometry.is_maximum:
            return False
        bound = best_possible(self.part.counts, self.part.totals)
        return self.part.engine.is_concave or bool(self.loglik >= bound - self.rounding)


def best_possible(counts: Array, totals: Array) -> Array:
    """The log-likelihood of a model that matches every observed share."""
    return np.asarray(weighted_log(counts, ratio(counts, totals)).sum(axis=0))


def find_maximum(
    part: Part, method: str, start: Array | None = None, max_iterations: int | None = None
) -> Maximum:
    if method == "closed_form":
        return _by_formula(part)
    if method != "auto":
        return _search(part, method, start, max_iterations)
    try:
        if (found := _by_formula(part)).geometry.is_maximum:
            return found
    except NoClosedFormError:
        pass
    if start is None and max_iterations is None and (plain := _plain_maximum(part)) is not None:
        return plain
    size = len(part.parameters)
    first, second = ("newton", "em") if size <= _MOST_FOR_NEWTON_FIRST else ("em", "newton")
    found = _search(part, first, start, max_iterations)
    if start is None and not found.is_global and not part.engine.em_model.blocks:
        # EM's basins differ from Newton's, and a batch of its starts costs little.
        found = best_of([found, *_scout_by_em(part, max_iterations or 120)])
    elif start is None and max_iterations is None and not found.is_global:
        corners = part.engine.corner_starts.T
        found = best_of([found, *(_climb(part, "newton", x, None, True) for x in corners)])
        if corners.size and found.has_lower_rival:
            further = cornered(part.engine.em_model, part.spec.start, 24)
            found = best_of([found, *_scout_in_logs(part, "newton", further)])
    if found.geometry.is_maximum or size > _MOST_FOR_NEWTON:
        return found
    return best_of([found, _search(part, second, start, max_iterations)])


def _plain_maximum(part: Part) -> Maximum | None:
    """Most fits have one maximum, well inside, which undamped steps from every start reach."""
    engine = part.engine
    if engine.batched is None or not (engine.is_concave or engine.em_model.blocks):
        return None
    starts = engine.quick_starts
    ends = climb_all(
        engine.batched,
        engine.constraints,
        starts,
        part.counts[:, None].repeat(starts.shape[1], axis=1),
    )
    if not ends.is_confirmed.all() or ends.active.any() or np.ptp(ends.points, axis=1).max() > 1e-8:
        return None
    found = Maximum(part, "newton", ends.points[:, 0], np.array(ends.path))
    return found if found.geometry.is_maximum and not found.geometry.flat.size else None


def _by_formula(part: Part) -> Maximum:
    solution = part.engine.solution(part.empty)
    advice = 'Use fit() with its default method, "auto".'
    if solution.unsolved:
        raise NoClosedFormError(f"No closed form was found for this model. {advice}")
    result = evaluate(part.engine.factors, solution, part.exact_counts)
    if result.point is None:
        problem = result.problem or "its admissibility could not be decided"
        raise NoClosedFormError(f"The closed form is not the maximum here: {problem}. {advice}")
    return Maximum(part, "closed_form", result.point, result.point[None])


def _search(part: Part, method: str, start: Array | None, max_iterations: int | None) -> Maximum:
    centre = part.spec.start
    first = _climb(part, method, centre if start is None else start, max_iterations)
    is_cut_short = max_iterations is not None and len(first.path) > max_iterations
    if start is not None or not len(centre) or first.is_global or is_cut_short:
        return first
    if method != "em" and not max_iterations and np.any(first.point[part.engine.is_odds] > 1e6):
        # The other starts would crawl after it on the natural scale.
        return best_of([first, *_scout_in_logs(part, method, part.engine.other_starts)])
    if method != "em":
        others = [_climb(part, method, x, max_iterations, True) for x in part.engine.other_starts.T]
        return best_of([first, *others])
    is_slow = _has_moving_block(part)
    cycles = max_iterations or (180 if is_slow else 600)
    others = _scout_by_em(part, cycles)
    leader = best_of([first, *others])
    if not leader.is_global and (leader.has_lower_rival or part.engine.corner_starts.size):
        # The highest maximum may have a small basin near a corner.
        further = cornered(part.engine.em_model, centre, 8 if is_slow else 64)
        others += _scout_by_em(part, cycles, further)
        leader = best_of([first, *others])
    if leader.loglik > first.loglik + first.rounding:  # run it again, for its trace
        return best_of([_climb(part, method, leader.path[0], max_iterations), first, *others])
    return leader


def _scout_by_em(part: Part, cycles: int, starts: Array | None = None) -> list[Maximum]:
    """EM from the other starts, as one batch. Each path holds only its two ends."""
    starts = part.engine.other_starts if starts is None else starts
    counts = np.repeat(part.counts[:, None], starts.shape[1], axis=1)
    ends = run_em(part.engine.em_model, counts, starts, 0, cycles, gives_up=True).points
    return [Maximum(part, "em", b, np.array([a, b])) for a, b in zip(starts.T, ends.T, strict=True)]


def _scout_in_logs(part: Part, method: str, starts: Array) -> list[Maximum]:
    objective = _objective(part, method)
    return [_in_logs(Maximum(part, method, x, x[None]), objective) for x in starts.T]


def best_of(candidates: list[Maximum]) -> Maximum:
    """The highest; among equals, the first that is confirmed."""
    heights = [c.loglik if np.isfinite(c.loglik) else -np.inf for c in candidates]
    top = [c for c, h in zip(candidates, heights, strict=True) if h >= max(heights) - c.rounding]
    best = next((c for c in top if c.geometry.is_maximum), top[0])
    rivals: list[Maximum] = []
    for candidate in (*best.rivals, *candidates, *(r for c in candidates for r in c.rivals)):
        new = all(np.abs(candidate.point - m.point).max(initial=0) > 1e-4 for m in (best, *rivals))
        if new and candidate.geometry.is_maximum:
            rivals.append(candidate)
    return replace(best, rivals=tuple(rivals)) if rivals else best


def _climb(
    part: Part, method: str, start: Array, max_iterations: int | None, scouting: bool = False
) -> Maximum:
    engine = part.engine
    if not len(start):
        return Maximum(part, method, start, start[None])
    if method == "em":
        cheap = len(engine.spec.term_class) <= 2000
        plain = _PLAIN_EM_STEPS if cheap and not _has_moving_block(part) else 20
        limit = max_iterations or plain + 3000
        counts, gives_up = part.counts[:, None], max_iterations is None
        run = run_em(engine.em_model, counts, start[:, None], plain, limit, True, gives_up)
        return Maximum(part, method, run.points[:, 0], run.path[:, :, 0])
    # A heavy barrier would draw every start into the same basin.
    barrier = 1e-5 if scouting else 1e-3
    objective = _objective(part, method)
    limit = max_iterations or (300 if engine.is_odds.any() else 3000)
    ascent = maximise(objective, engine.constraints, start, limit, barrier)
    found = Maximum(part, method, ascent.point, ascent.path)
    if max_iterations or not engine.is_odds.any() or found.geometry.is_maximum:
        return found
    return _in_logs(found, objective)


def _in_logs(found: Maximum, objective: Objective) -> Maximum:
    """Go on with the odds on the log scale, where those that run off together go straight."""
    engine, point = found.part.engine, found.point
    is_log = engine.is_odds & (point > 0)
    chart = Chart(point * ~is_log, np.arange(len(point)), np.where(is_log, point, 1), is_log)
    with np.errstate(all="ignore"):
        constraints = chart.constraints(engine.constraints, 0 * point)
        if (start := inside(constraints, 0 * point)) is None:
            return found
        steps = maximise(chart.objective(objective), constraints, start, 300, 1e-5).path
        path = np.array([*found.path, *map(chart.point, steps)])
    added = range(len(found.path), len(path))
    ends = [replace(found, point=path[n], path=path[: n + 1]) for n in added]
    top = (end for end in ends if end.loglik >= ends[-1].loglik - end.rounding)
    if confirmed := next((end for end in top if end.geometry.is_maximum), None):
        return confirmed
    return best_of([found, _landed(ends[-1])])


def _landed(found: Maximum) -> Maximum:
    """With the odds at zero that a log scale can only approach."""
    for axis in np.flatnonzero(found.part.engine.is_odds & (found.point < 1e-9)):
        point = found.point * (np.arange(len(found.point)) != axis)
        trial = replace(found, point=point, path=np.array([*found.path[:-1], point]))
        if trial.loglik >= found.loglik - 1e-3 * found.rounding:
            found = trial
    return found


def _has_moving_block(part: Part) -> bool:
    """Whether EM must solve a numerical M step at every iteration."""
    return bool(part.engine.em_model.blocks) and not part.engine.is_concave


def _objective(part: Part, method: str) -> Objective:
    likelihood = part.engine.likelihood
    observed = replace(per_unit(likelihood, part.counts), flat_slope=_FLAT_SLOPE)
    if method == "newton":
        return observed
    size = part.counts.sum() or 1

    def expected(point: Array) -> Array:
        if part.spec.ignores_mechanism:  # under MAR the counts estimate their own expectations
            return outer_information(likelihood, point, part.counts / size)
        return expected_information(likelihood, point, part.totals / size)

    return replace(observed, stand_in=expected)
