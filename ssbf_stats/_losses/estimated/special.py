"""A special function that scipy evaluates too slowly for every row of every pass."""

from ssbf_stats._typing import FloatArray

_SHIFT = 6


def trigamma(x: FloatArray) -> FloatArray:
    """Return ψ'(x) to nine digits for x > 0, by its recurrence and its asymptotic series."""
    inverse = 1 / (x + _SHIFT)
    square = inverse * inverse
    series = 1 / 6 - square * (1 / 30 - square * (1 / 42 - square / 30))
    total = inverse + square * (0.5 + inverse * series)
    # The terms 1 / (x + k)² for k = 0 to 5, in pairs that share a division.
    product, width = x * (x + 5), (2 * x + 5) ** 2
    for offset in (0, 4, 6):
        pair = 1 / (product + offset)
        total += pair * (width * pair - 2)
    return total
