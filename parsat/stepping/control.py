"""Chooses the length of each step from a few numbers, and judges whether the state has stopped changing.

Sizes are L1 norms, for each species by itself. A step's error must be small beside what the species has: its mass or,
if that is less, the way it has come of late. So neither units nor a large background matter. A motion too small to show
in that error may still grow into one that does, so steps are also kept short enough to follow its rate.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from parsat.system.state import LEAST_SCALE

DEFAULT_THRESHOLD = 1e-6
_RUNGS = 16  # Steps are powers of 2**(1/16), so that round-off, and with it the rank count, seldom changes them.
_NOISE = 1e-12  # Of a species' mass: a smaller change may be round-off.
_DYING = 1e-9  # Of the most that a species has been: it is not followed on its own scale below this.
_OF_PATH = 8  # The path counts this many times, so that for any ordinary motion it is the mass that matters.
_FADING = 0.5  # The path is forgotten as the motion turns or dies away: by about e in a period, or in five e-folds.
_OF_COMING = 1e-3  # A change that a formula of time is about to make counts this much, so a faint onset costs little.
_OF_SOLVER = 0.25, 0.02  # Newton's residual may be this part of the error allowed, and of the step's change.
_SAFETY, _REFUSED = 0.9, 1.5  # Aim at this part of the longest step, and refuse an error this many times too large.
_FOLLOWED = 0.15  # A step whose error is a larger part of its change does not grow, but for a fifth in every eighth.
_RESOLVED = 0.4  # With a larger part still, a change of speed may be noise.
_OF_RATE = 2.3  # Sets how much a growing motion may grow in a step. By default its rate is then off by 0.6%.
_STREAK = 3  # Steps in which the speed must have risen to count as growing.
_HARD = 20  # Newton iterations after which a longer step would not pay.
_CALM = 8  # Steps in a row for which a steady state must look like one.


class Outcome(NamedTuple):
    """What a step is judged by. The first three have a number for each species."""

    error: Sequence[float]
    change: Sequence[float]
    mass: Sequence[float]
    surge: float  # The most that a reaction has raised the logarithm of a density, however small.
    order: int
    newton: int


class Track(NamedTuple):
    """What is remembered of one species."""

    path: float = 0.0  # The sum of its changes, of which the earlier ones fade.
    most: float = 0.0  # Its largest mass.
    speed: float = 0.0
    rising: int = 0  # Steps in a row in which that has risen.
    coming: float = 0.0  # The change that a longer step, not taken, has shown.


class Controller(NamedTuple):
    """All of its state is these numbers, which are stored with every frame."""

    tracks: tuple[Track, ...]
    dt: float = 0.0  # The next step, or 0 before the first.
    first_dt: float = 0.0
    last_dt: float = 0.0
    speed: float = 0.0  # The relative change per unit time in the last step, for the quickest species.
    elapsed: float = 0.0
    path: float = 0.0  # The sum of those relative changes.
    held: int = 0  # Steps since the length was last allowed to grow.
    seen_until: float | None = None  # The end of the longest step not taken.
    motions: tuple[float, ...] = ()  # For the last few steps: the change still to come, or 1 if it was growing.
    moves_until: float | None = None  # Up to this time the state is known not to be steady.

    @classmethod
    def restored(cls, stored: dict[str, Any], mass: Sequence[float]) -> "Controller":
        """Return a controller from `_asdict`. Another release may have stored other numbers."""
        known = {name: value for name, value in stored.items() if name in cls._fields}
        tracks = known.get("tracks") or [(known.get("path", 0.0) * each, each) for each in mass]
        return cls(())._replace(**known)._replace(tracks=tuple(Track(*track) for track in tracks))

    def started(self, span: float, speed: float, tolerance: float) -> "Controller":
        """Begin with a step that hardly changes the state. If that is still too long, it is refused like any other."""
        guess = min(1e-3 * span, tolerance / speed if speed else math.inf)
        dt = _rung(guess if guess < math.inf else 1.0)
        return self._replace(dt=dt, first_dt=dt)

    def end_of_step(self, time: float, limit: float, longest: float) -> float:
        """Return where the next step ends. The last two before `limit` share the way, so that neither is a sliver."""
        dt, left = max(min(self.dt, _rung(_SAFETY * longest)), self.shortest(time)), limit - time
        return limit if left <= dt * (1 + 1e-9) else time + (left / 2 if left < 2 * dt else dt)

    def shortest(self, time: float) -> float:
        return max(1e-13 * abs(time), 1e-18 * self.first_dt)

    def shortened(self, dt: float) -> "Controller":
        return self._replace(dt=_rung(dt))

    def allowed(self, change: Sequence[float], mass: Sequence[float], tolerance: float, order: int) -> list[float]:
        """Return the error that each species may have. A motion that has only begun may have a part of its change."""
        of_change, found = tolerance ** (order / (order + 1)), []
        for track, moved, size in zip(self.tracks, change, self._sizes(mass, _DYING), strict=True):
            own = min(tolerance * size, max(tolerance * _OF_PATH * track.path, of_change * moved))
            found.append(max(own, _NOISE * size, _OF_COMING * tolerance * track.coming))
        return found

    def residuals(self, change: Sequence[float], mass: Sequence[float], tolerance: float) -> list[float]:
        """Return the sums of residuals that are too small to matter at second order."""
        allowed = self.allowed(change, mass, tolerance, 2)
        return [min(_OF_SOLVER[0] * most, _OF_SOLVER[1] * moved) for most, moved in zip(allowed, change, strict=True)]

    def foreseen(self, change: Sequence[float], until: float) -> "Controller":
        """Take note of the change in a step that was solved but not taken."""
        tracks = (
            track._replace(coming=max(track.coming, each)) for track, each in zip(self.tracks, change, strict=True)
        )
        return self._replace(tracks=tuple(tracks), seen_until=max(until, self.seen_until or until))

    def accelerating(self) -> bool:
        """Return whether some species has sped up for 4, 8, 16, ... steps: time to ask how far that will go."""
        return any(track.rising > _STREAK and track.rising.bit_count() == 1 for track in self.tracks)

    def judge(self, time: float, end: float, outcome: Outcome, tolerance: float) -> tuple[bool, "Controller"]:
        """Return whether to accept a step, and the controller with the next one chosen."""
        dt, order = end - time, outcome.order
        allowed = self.allowed(outcome.change, outcome.mass, tolerance, order)
        ratio = max(error / max(most, 1e-300) for error, most in zip(outcome.error, allowed, strict=True))
        factor = _SAFETY * ratio ** (-1 / (order + 1)) if ratio else math.inf
        if not ratio <= _REFUSED and dt > 2 * self.shortest(time):
            return False, self.foreseen(outcome.change, end).shortened(dt * min(0.8, max(0.1, factor)))
        fine = _OF_RATE * min(0.05 * order, tolerance ** (1 / (order + 1)))
        tracks, following, growing = self._follow(dt, outcome, fine)
        held = 0 if following > 1.1 else self.held + 1
        factor = min(
            factor, growing, max(following, 1.2 if held % 8 == 0 else 1.0), 1.0 if outcome.newton > _HARD else 2.0
        )
        if outcome.surge > 0:  # A front is pulled by its far tail, which has no weight in the error.
            factor = min(factor, max(0.5, fine / outcome.surge))
        cut_short = dt < 0.999 * self.dt and factor >= 1
        change = max(self.relative(outcome.change, outcome.mass))
        passed = self.seen_until is None or end >= self.seen_until
        return True, self._replace(
            tracks=tuple(track._replace(coming=0.0) for track in tracks) if passed else tracks,
            seen_until=None if passed else self.seen_until,
            dt=_rung(max(dt * factor, min(self.dt, 4 * dt) * cut_short)),
            last_dt=dt,
            speed=change / dt,
            elapsed=self.elapsed + dt,
            path=self.path + change,
            held=held,
            motions=(*self.motions[1 - _CALM :], 1.0 if growing < math.inf else change / dt * (self.elapsed + dt)),
        )

    def relative(self, change: Sequence[float], mass: Sequence[float]) -> list[float]:
        """Return changes as parts of each species' mass. One that has all but died out has no say in a steady state."""
        return [moved / max(size, 1e-300) for moved, size in zip(change, self._sizes(mass, 1e-3), strict=True)]

    def negligible(self, threshold: float) -> float:
        """Return the relative change that a steady state may still have in it: a part of the way so far."""
        return max(threshold * min(self.path, 1.0), _NOISE / 10)

    def calm(self, time: float, threshold: float) -> bool:
        """Return whether running as long again, at this speed, would change next to nothing."""
        waiting = self.moves_until is not None and time < self.moves_until
        return not waiting and len(self.motions) == _CALM and max(self.motions) <= self.negligible(threshold)

    def _sizes(self, mass: Sequence[float], least: float) -> list[float]:
        return [max(now, least * track.most, LEAST_SCALE) for now, track in zip(mass, self.tracks, strict=True)]

    def _follow(self, dt: float, outcome: Outcome, fine: float) -> tuple[tuple[Track, ...], float, float]:
        """Return the tracks after a step, and the factors that let the next follow all motion, and its growth."""
        tracks, following, growing = [], math.inf, math.inf
        for track, error, change, mass, size in zip(
            self.tracks, *outcome[:3], self._sizes(outcome.mass, _DYING), strict=True
        ):
            speed, part = change / dt, max(error / change, 1e-300) if change else 1.0
            # Terms taken partly at the old time hold back a long step, so only like steps show a rise or a fall.
            unlike = outcome.order == 1 and (dt - self.last_dt) * math.copysign(1, speed - track.speed) < -1e-3 * dt
            moving = change > _NOISE * size and track.speed > 0
            rising = 0 if not moving else track.rising if unlike else (track.rising + 1) * (speed > track.speed)
            if change > max(_NOISE * size, _OF_COMING * track.coming):
                following = min(following, (_FOLLOWED / part) ** (1 / outcome.order))
                if rising >= _STREAK and (part < _RESOLVED or outcome.order == 1):
                    rise = math.log(max(speed / track.speed, 1)) * 2 * dt / (dt + self.last_dt)
                    growing = min(growing, max(0.5, fine / max(rise, part / 5)))
            path = track.path * math.exp(-_FADING * part ** (1 / outcome.order)) + change
            tracks.append(Track(path, max(track.most, mass), speed, rising, track.coming))
        return tuple(tracks), following, growing


def _rung(dt: float) -> float:
    return 2 ** (math.floor(_RUNGS * math.log2(dt) + 1e-4) / _RUNGS) if 0 < dt < 1e300 else min(dt, 1e300)
