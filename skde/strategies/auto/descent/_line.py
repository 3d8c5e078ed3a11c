"""A line search by parabolas, which tries several step lengths at once if that is free."""

import math

_FIRST_LENGTHS = (1.0, 0.4, 2.5, 0.1, 7.0, 0.02)
_MOST_TRIES = 10
_CLOSE_ENOUGH = 0.4  # between the best length and the predicted one

Try = tuple[float, float]  # a step length, and the change in value there


def first_lengths(most: int) -> list[float]:
    return list(_FIRST_LENGTHS[:most])


def next_lengths(tried: list[Try], slope: float, least_gain: float, most: int) -> list[float]:
    """Return the lengths to try next, or none to end the search. `slope` is at length 0."""
    tried, rounds = sorted(tried), len(tried) / most
    place = min(range(len(tried)), key=lambda index: tried[index][1])
    length, rise = tried[place]
    if rounds >= _MOST_TRIES:
        return []
    if rise >= 0:
        length, rise = tried[0]
        if -slope * length <= least_gain:
            return []
        guess = min(max(_tangent_vertex(slope, length, rise), 0.1 * length), 0.5 * length)
        return [guess / 4**power for power in range(most)]
    if most > 2:  # another round would cost more than the best of so many can lose
        return []
    line, longest = [(0.0, 0.0), *tried], place == len(tried) - 1
    if not place:
        guess = _tangent_vertex(slope, length, rise)
    else:
        guess = _vertex(*(line[-3:] if longest else line[place : place + 3]))
    guess = min(guess, 8 * length)
    bracketed = not longest and (len(tried) > 2 or guess >= tried[place + 1][0])
    return [] if bracketed or abs(guess / length - 1) < _CLOSE_ENOUGH else [guess]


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
