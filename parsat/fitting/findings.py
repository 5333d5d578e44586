"""What a user must be told beside the values: which of them the data do not fix, and what else casts doubt on them."""

from collections.abc import Iterator, Mapping

import numpy as np

from parsat.fitting.misfit import Misfit, Trial
from parsat.fitting.profiles import End
from parsat.fitting.study import Study

Array = np.ndarray
Ends = Mapping[int, tuple[End, End]]  # By the unknown's number.
_SIDES = ("below", "above")
# An unknown makes up for another if, along the flat part of that one's profile, it moves by this many of the standard
# errors that it would have alone.
_FOLLOWS, _FLAT = 5.0, 0.2
_STRAIGHT = 0.01  # Of a path's length, the furthest that it strays from the line of a formula.
_TIGHT = 0.995  # A correlation at which each interval is ten times what it would be if the other value were known.
_GOOD_PART = 0.25  # Of the way from a value to the end of its interval.
_ALIKE = 0.3  # The correlation of neighbouring residuals at which intervals should be a third wider.
_BY_CHANCE = 4.0  # Standard deviations of a test, within which it is not believed.
_OVERDISPERSED = 1.3  # Times the variance of Poisson's law.


def of_intervals(misfit: Misfit, best: Trial, ends: Ends) -> Iterator[str]:
    """Yield a note for each value on its bound, for each combination, and for each other end that was not found."""
    study, wanted = misfit.study, misfit.move(best, np.ones(len(best.u), bool)).step
    on_bound = study.on_bound(best.u)
    loose = [k for k, pair in ends.items() if any(end.kind != "found" for end in pair)]
    groups = _combinations(best, ends, loose)
    for group in groups:
        names = [str(study.unknowns[k]) for k in group]
        formula = _formula(study, best, ends, group) if len(group) == 2 else None
        yield (
            f"The data fix only a combination of {_joined(names)}{f', {formula}' if formula else ''}. Keep one of them "
            "fixed, or add data that tell them apart."
        )
    for k, unknown in enumerate(study.unknowns):
        if any(k in group for group in groups) and not on_bound[k]:
            continue
        sides = [side for side, end in zip(_SIDES, ends[k], strict=True) if end.kind in ("open", "bound")]
        within = " within its range" * any(end.kind == "bound" for end in ends[k])
        if len(sides) == 2:
            yield f"The data do not fix {unknown}{within}. Keep it fixed, or add data that depend on it."
        elif on_bound[k]:
            yield f"{unknown} sits on its bound, {unknown.value(best.u[k]):g}. The data may prefer a value beyond it."
        elif unknown.positive and ends[k][0].kind == "open" and wanted[k] <= -1:  # All of the value, or more.
            yield f"{unknown} sits on its bound, 0, in effect. If it may be negative, give it a range that says so."
        elif sides:
            yield f"The data do not fix {unknown} from {sides[0]}{within}."
    yield from of_lost_ends(study, ends)
    yield from _correlations(study, best, [k for k in ends if k not in loose])


def of_lost_ends(study: Study, ends: Ends) -> Iterator[str]:
    """Yield a note for each end that is open only because it could not be found."""
    for k, unknown in enumerate(study.unknowns):
        for side, end in zip(_SIDES, ends[k], strict=True):
            place = f"{unknown} = {unknown.value(end.coordinate):.4g}"
            if end.kind == "fails":
                yield f"The interval of {unknown} is left open {side}, as the model fails at {place}. {end.failure}"
            elif end.kind in ("unsure", "better"):
                yield f"The interval of {unknown} is left open {side}, as its profile did not settle near {place}."


def _combinations(best: Trial, ends: Ends, loose: list[int]) -> list[list[int]]:
    """Return the sets of `loose` unknowns that make up for each other."""
    precisions, groups = np.linalg.norm(best.model[0], axis=0), list[set[int]]()
    for k in loose:
        moves = np.abs(_flat_path(best, ends, [k]) - best.u).max(axis=0) * precisions
        group = {k, *(other for other in loose if moves[other] > _FOLLOWS)}
        apart = [other for other in groups if not other & group]
        groups = [*apart, group.union(*(other for other in groups if other & group))]
    return sorted(sorted(group) for group in groups if len(group) > 1)


def _flat_path(best: Trial, ends: Ends, indices: list[int]) -> Array:
    """Return the points of some profiles that fit about as well as the best."""
    return np.vstack([best.u, *(end.path[end.rises < _FLAT] for k in indices for end in ends[k])])


def _formula(study: Study, best: Trial, ends: Ends, pair: list[int]) -> str | None:
    """Return the product of powers, or the sum, that stays the same along both profiles, if one does."""
    one, other = (study.unknowns[k] for k in pair)
    path = _flat_path(best, ends, pair)[:, pair]
    a, b = (np.array(list(map(each.value, line))) for each, line in zip((one, other), path.T, strict=True))
    factor, stray_of_sum = _line(a, b)
    power, stray_of_product = _line(*path.T) if one.positive and other.positive else (0.0, np.inf)
    if len(path) < 3 or min(stray_of_sum, stray_of_product) > _STRAIGHT:
        return None
    if stray_of_product < stray_of_sum:
        exponent = f"^{abs(power):g}" * (abs(power) != 1)
        return f"{one} {'*' if power > 0 else '/'} {other}{exponent} = {a[0] * b[0] ** power:.4g}"
    times = f"{abs(factor):g} * " * (abs(factor) != 1)
    return f"{one} {'+' if factor > 0 else '-'} {times}{other} = {a[0] + factor * b[0]:.4g}"


def _line(a: Array, b: Array) -> tuple[float, float]:
    """Return the c, to two digits, for which a + c b varies least, and how much it then does beside a."""
    if not (np.ptp(a) and np.ptp(b)):
        return 0.0, np.inf
    factor = -float(np.cov(a, b)[0, 1] / np.var(b, ddof=1))
    return float(f"{factor:.2g}"), float(np.ptp(a + factor * b) / np.ptp(a))


def _correlations(study: Study, best: Trial, fixed: list[int]) -> Iterator[str]:
    errors = np.sqrt(np.diag(best.covariance))
    correlations = best.covariance / np.outer(errors, errors)
    for first, second in ((j, k) for j in fixed for k in fixed if j < k and abs(correlations[j, k]) > _TIGHT):
        yield (
            f"The data fix a combination of {study.unknowns[first]} and {study.unknowns[second]} far better than "
            f"either: their correlation is {correlations[first, second]:.4f}."
        )


def of_refinement(finer: Misfit, best: Trial, ends: Ends, change: str) -> Iterator[str]:
    """Yield a note if a Gauss-Newton step with a more accurate misfit would move a value much. Collective."""
    study, everything = finer.study, np.ones(len(best.u), bool)
    if (trial := finer(best.u, best)) is None:
        yield f"The fit could not be checked with {change}. {finer.failure}"
        return
    shifts, moved = finer.move(trial, everything).step - finer.move(best, everything).step, []
    for k, (unknown, shift) in enumerate(zip(study.unknowns, shifts, strict=True)):
        end = ends[k][int(shift > 0)]
        if end.kind == "found" and abs(shift) > _GOOD_PART * abs(end.coordinate - best.u[k]):
            before, after = unknown.value(best.u[k]), unknown.value(best.u[k] + shift)
            part = abs(shift / (end.coordinate - best.u[k]))
            moved.append(f"{unknown} by {after - before:+.2g} ({part:.0%} of the way to the end of its interval)")
    if moved:
        yield f"A run with {change} would move {_joined(moved)}. Fit again with that."


def likeness(trial: Trial) -> float:
    """Return the correlation of neighbouring residuals, or 0 if it is slight or may be chance."""
    standard = trial.weights * trial.residuals
    alike = float(standard[1:] @ standard[:-1]) / (float(standard @ standard) or 1)
    return alike if alike > max(_ALIKE, _BY_CHANCE / np.sqrt(len(standard))) else 0.0


def of_residuals(study: Study, best: Trial) -> Iterator[str]:
    """Yield a note if the residuals are not the noise that the intervals take them for."""
    standard, count = best.weights * best.residuals, len(best.residuals)
    variance = float(standard @ standard) / count
    if study.noise.estimated and variance < 0.5:  # The rest of the noise is the solver's error.
        yield "The model meets the data to within the solver's tolerance, so the intervals show only that tolerance."
        return
    if alike := likeness(best):
        yield (
            f"Neighbouring residuals are alike, with a correlation of {alike:.2f}: the model misses a pattern, or the "
            "errors are not independent. The intervals are then too narrow, and aic overstates differences."
        )
    if not study.noise.estimated:
        seen, freedom = study.observations.values, count - len(best.u)
        dispersion = float(np.sum((seen - best.predicted) ** 2) / max(seen.sum(), 1)) * count / freedom
        if dispersion > max(_OVERDISPERSED, 1 + _BY_CHANCE * np.sqrt(2 / freedom)):
            yield (
                f"The counts have {dispersion:.2g} times the variance of Poisson's law, so the intervals are too "
                "narrow. Choose normal or relative noise."
            )


def _joined(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
