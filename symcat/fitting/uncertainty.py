"""What a maximum says about a function of the parameters: its error, or why it has none."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from symcat.errors import listing
from symcat.fitting.maximum import Maximum
from symcat.numeric.functions import Array, VectorFunction, dense
from symcat.numeric.likelihood import expected_information

_VANISHING = 1e-7


@dataclass(frozen=True, eq=False)
class Assessment:
    """One entry for each component of a function."""

    values: Array
    loadings: Array  # the delta-method covariance is loadings @ loadings.T
    pinned: Array  # held where it is by the boundary
    unidentified: Array

    @property
    def has_error(self) -> Array:
        return np.asarray(~(self.pinned | self.unidentified))

    @property
    def errors(self) -> Array:
        return np.where(self.has_error, np.linalg.norm(self.loadings, axis=1), np.nan)


@dataclass(frozen=True, eq=False)
class Spread:
    """The directions around a maximum, one a column."""

    point: Array
    curved: Array  # scaled so that curved @ curved.T is the covariance
    flat: Array
    face: Array
    generic_point: Array
    unseen: Array  # at the generic point: what no sample could ever tell apart
    ties: tuple[Array, ...]  # other points that are just as high
    branches: tuple[tuple[Array, Array], ...]  # further ridges: a point, and its flat directions

    @staticmethod
    def of(maximum: Maximum, is_expected: bool = False, frees_boundary: bool = False) -> "Spread":
        geometry, part = maximum.geometry, maximum.part
        curved = geometry.curved / np.sqrt(part.counts.sum() or 1)
        flat = geometry.flat
        if geometry.is_maximum and (is_expected or (frees_boundary and geometry.active.any())):
            curved, lost = _covariance_root(maximum, is_expected, frees_boundary)
            flat = np.hstack([flat, lost])
        return Spread(
            maximum.point,
            curved if geometry.is_maximum else np.full((len(curved), 1), np.nan),
            flat if geometry.is_maximum else flat[:, :0],
            geometry.face,
            part.engine.generic_points[:, 0],
            part.engine.unseen_directions,
            tuple(r.point for r in maximum.rivals if r.loglik >= maximum.loglik - maximum.rounding),
            tuple((end.point, end.geometry.flat) for end in _ends_of_ridges(maximum)),
        )

    @staticmethod
    def joined(parts: Sequence["Spread"]) -> "Spread":
        """Independent parts as one."""
        points = [part.point for part in parts]
        ends = np.cumsum([0, *map(len, points)])

        def moved(number: int, point: Array) -> Array:
            return np.concatenate([*points[:number], point, *points[number + 1 :]])

        return Spread(
            np.concatenate(points),
            scipy.linalg.block_diag(*(part.curved for part in parts)),
            scipy.linalg.block_diag(*(part.flat for part in parts)),
            scipy.linalg.block_diag(*(part.face for part in parts)),
            np.concatenate([part.generic_point for part in parts]),
            scipy.linalg.block_diag(*(part.unseen for part in parts)),
            tuple(moved(n, tie) for n, part in enumerate(parts) for tie in part.ties),
            tuple(
                (moved(n, point), np.pad(flat, ((ends[n], ends[-1] - ends[n + 1]), (0, 0))))
                for n, part in enumerate(parts)
                for point, flat in part.branches
            ),
        )

    @property
    def is_plain(self) -> bool:
        """Whether the maximum is inside the space and unique, so that nothing can be flagged."""
        is_loose = self.flat.size or self.unseen.size or self.ties or self.branches
        return self.face.shape[1] == len(self.point) and not is_loose

    def assess(self, function: VectorFunction) -> Assessment:
        with np.errstate(all="ignore"):
            values, slopes = function.values(self.point), dense(function.jacobian(self.point))
            if self.is_plain:
                return Assessment(values, slopes @ self.curved, *np.zeros((2, len(values)), bool))
            generic = dense(function.jacobian(self.generic_point))
            varies = _length(generic) > 0
            along_face = _length(slopes @ self.face)
            pinned = varies & ~(along_face > 1e-10 * np.minimum(_length(generic), 1))
            pinned &= self.face.shape[1] < len(self.point) or self.flat.shape[1] > 0
            unidentified = ~pinned & (_length(slopes @ self.flat) > 1e-4 * along_face)
            unidentified |= _length(generic @ self.unseen) > 1e-7 * _length(generic)
            for tie in self.ties:
                unidentified |= np.abs(function.values(tie) - values) > 1e-5 * (1 + np.abs(values))
            for point, flat in self.branches:
                there = dense(function.jacobian(point))
                unidentified |= _length(there @ flat) > 1e-5 * _length(there)
            return Assessment(values, slopes @ self.curved, pinned, unidentified)


def _covariance_root(
    maximum: Maximum, is_expected: bool, frees_boundary: bool
) -> tuple[Array, Array]:
    """From the expected information, or with the boundary parameters treated as free.

    Also gives the directions that are left with no curvature, or the wrong one.
    """
    part, point = maximum.part, maximum.point
    likelihood, basis = part.engine.likelihood, maximum.geometry.curved
    with np.errstate(all="ignore"):
        information = (
            expected_information(likelihood, point, part.totals)
            if is_expected
            else -likelihood.hessian(point, part.counts)
        )
    # Towards a class of probability zero the expected information is infinite, which fixes it.
    if frees_boundary and not (is_expected and likelihood.probabilities(point).min() < 1e-15):
        diagonal = np.abs(np.diag(information))
        basis = np.diag(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)))
    curvatures, axes = np.linalg.eigh(basis.T @ information @ basis)
    bent = curvatures > 1e-12 * curvatures.max(initial=0)
    lost = basis @ axes[:, ~bent]
    return basis @ axes[:, bent] / np.sqrt(curvatures[bent]), lost / np.linalg.norm(lost, axis=0)


def _ends_of_ridges(maximum: Maximum) -> list[Maximum]:
    """The maxima reached by sliding an irrelevant parameter to its limits.

    If a row has probability zero its mechanism is arbitrary, and at an extreme of that mechanism
    the row may take up probability at no cost. The set of maxima then branches there.
    """
    geometry, engine = maximum.geometry, maximum.part.engine
    if not (geometry.is_maximum and geometry.flat.size and geometry.active.any()):
        return []
    if engine.is_concave or not engine.constraints.is_affine:
        return []
    slack = engine.constraints.values(maximum.point)
    normals, ends = dense(engine.constraints.jacobian(maximum.point)), []
    for axis in np.flatnonzero(_length(np.linalg.qr(geometry.flat)[0]) > 1 - 1e-8):
        for side in np.flatnonzero(normals[:, axis]):
            point = maximum.point.copy()
            point[axis] -= slack[side] / normals[side, axis]
            end = Maximum(maximum.part, maximum.method, point, point[None])
            if end.loglik >= maximum.loglik - maximum.rounding and end.geometry.is_maximum:
                ends.append(end)
    return ends


def _length(rows: Array) -> Array:
    return np.asarray(np.linalg.norm(rows, axis=1))


def assess_symbols(maximum: Maximum, spread: Spread) -> Assessment:
    """The parameters and named quantities, with those that run off to infinity as boundary ones."""
    engine = maximum.part.engine
    found = spread.assess(engine.symbols)
    # On a log or logit scale the boundary is never reached: the likelihood only goes flat.
    escaping = np.zeros(len(maximum.point), dtype=bool)
    for function in (engine.spec.measurement_function, engine.spec.mechanism_function):
        if not function.is_affine and spread.flat.size:
            values, slopes = function.values(maximum.point), dense(function.jacobian(maximum.point))
            # A cell that is found by subtraction may have vanished into rounding, of either sign.
            values = np.where((values <= 0) & (_length(slopes) < 1e-11), 1e-16, values)
            small = (values > 0) & (values < _VANISHING)
            with np.errstate(over="ignore"):  # a value may be as small as a float can be
                shrinks = np.clip(slopes[small] / values[small, None], -1e100, 1e100)
            escaping |= np.any(np.abs(shrinks[_length(shrinks @ spread.flat) > 0.1]) > 0, axis=0)
    if not escaping.any():
        return found
    slopes = dense(engine.symbols.jacobian(spread.generic_point))
    structural = _length(slopes @ spread.unseen) > 1e-7 * _length(slopes)
    carried = (_length(slopes[:, escaping]) > 0) | (np.abs(found.values) < _VANISHING)
    infinite = found.unidentified & ~structural & carried
    pinned, unidentified = found.pinned | infinite, found.unidentified & ~infinite
    return Assessment(found.values, found.loadings, pinned, unidentified)


def boundary_names(maximum: Maximum, symbols: Assessment) -> list[str]:
    """The quantities held by the boundary, and any active constraint that they do not explain."""
    part, factors = maximum.part, maximum.part.engine.factors
    held = {s for s, pinned in zip(factors.symbols_in_order, symbols.pinned, strict=True) if pinned}
    active = (c for c, on in zip(factors.constraints, maximum.geometry.active, strict=True) if on)
    return [
        *(part.renaming[symbol].name for symbol in factors.symbols_in_order if symbol in held),
        *(str(part.renamed(item)) for item in active if not item.free_symbols <= held),
    ]


def obstacle(maximum: Maximum) -> str:
    """Why a road ended short of a maximum, as far as its end point shows."""
    part, point = maximum.part, maximum.point
    engine, names = part.engine, np.array([symbol.name for symbol in part.parameters])
    if not np.isfinite(maximum.loglik):
        return "The likelihood is zero or undefined there."
    with np.errstate(all="ignore"):
        is_far = np.where(engine.is_odds, point > 100, np.abs(point) > 10)
        is_far &= np.abs(point) > 2 * np.abs(maximum.path[0])
        is_near_edge = np.any((slack := engine.constraints.values(point)) < 1e-6, where=slack != 0)
    if is_far.any():
        return f"{listing(names[is_far].tolist())} may be running off to infinity."
    if is_near_edge:
        return "The search stopped just short of the edge of the parameter space."
    return "The search stopped before the likelihood had levelled off."
