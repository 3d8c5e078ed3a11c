"""A line search that tries two step lengths at a time, which keeps two workers busy."""

import math

FIRST_LENGTHS = (1.0, 0.4)
_MOST_TRIES = 10
_CLOSE_ENOUGH = 0.4  # between the best length and the predicted one

Try = tuple[float, float]  # a step length, and the change in value there


def next_lengths(tried: list[Try], slope: float, rounding: float) -> list[float]:
    """Return the lengths to try next, or none to end the search. `slope` is at length 0."""
    tried = sorted(tried)
    place = min(range(len(tried)), key=lambda index: tried[index][1])
    length, rise = tried[place]
    if len(tried) >= _MOST_TRIES:
        return []
    if rise >= 0:
        length, rise = tried[0]
        if -slope * length <= rounding:
            return []
        guess = min(max(_tangent_vertex(slope, length, rise), 0.1 * length), 0.5 * length)
        return [guess, guess / 4]
    line = [(0.0, 0.0), *tried]
    if place == len(tried) - 1:
        guess = min(_vertex(*line[-3:]), 8 * length)
        if abs(guess / length - 1) < _CLOSE_ENOUGH:
            return []
        return [guess, 2 * guess if guess > length else (guess + length) / 2]
    guess = _vertex(*line[place : place + 3]) if place else _tangent_vertex(slope, length, rise)
    settled = abs(guess / length - 1) < _CLOSE_ENOUGH or len(tried) > len(FIRST_LENGTHS)
    return [] if settled or guess >= tried[place + 1][0] else [guess, (guess + length) / 2]


def _tangent_vertex(slope: float, length: float, rise: float) -> float:
    """Return the lowest place of the parabola with `slope` at 0 and `rise` at `length`."""
    bend = rise - slope * length
    return -slope * length**2 / (2 * bend) if bend > 0 else math.inf


def _vertex(a: Try, b: Try, c: Try) -> float:
    """Return the lowest place of the parabola through three points; inf if it has none."""
    if not a[0] < b[0] < c[0]:
        return b[0]
    left, right = (b[1] - a[1]) / (b[0] - a[0]), (c[1] - b[1]) / (c[0] - b[0])
    if not 0 < right - left < math.inf:
        return math.inf
    return (a[0] + b[0]) / 2 - left * (c[0] - a[0]) / (2 * (right - left))
