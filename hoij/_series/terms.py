"""The tables of terms of Lemma 3."""

from collections import Counter
from functools import cache
from typing import NamedTuple

from hoij._errors import check_count

MAX_ORDER = 10  # Nested derivatives take about three times longer to compile with each order.


class Term(NamedTuple):
    """The paper's (a, K, omega): a multiple of a mixed derivative of G.

    Attributes
    ----------
    coefficient : int
    orders : tuple of int
        G is differentiated in theta once for each entry k, along the k-th derivative of the refit.
    omega : int
        How many times G is differentiated in the weights, along `w - 1`.
    """

    coefficient: int
    orders: tuple[int, ...]
    omega: int


def terms(k: int, *, linear: bool = True) -> tuple[Term, ...]:
    """The table of order `k`: the k-th derivative of a refit is -H^-1 times the sum of these terms.

    With `linear=False` the table also holds the terms with `omega > 1`, which vanish only if G is linear
    in the weights. Lemma 3 of Giordano, Jordan and Broderick (2019) prints the sum without its minus sign.

    Examples
    --------
    >>> hoij.terms(2)
    (Term(coefficient=1, orders=(1, 1), omega=0), Term(coefficient=2, orders=(1,), omega=1))
    """
    k = check_count("k", k, 1, 30)
    table = (Term(a, orders, omega) for (orders, omega), a in _total_derivative(k, bool(linear)).items())
    # The one term left out, H times the k-th derivative, is the unknown.
    return tuple(sorted((term for term in table if term.orders != (k,)), key=lambda term: (term.omega, term.orders)))


@cache
def _total_derivative(k: int, linear: bool) -> Counter[tuple[tuple[int, ...], int]]:
    """The k-th derivative of G(theta(w), w) along `w - 1`, by the product rule."""
    if k == 0:
        return Counter({((), 0): 1})
    table: Counter[tuple[tuple[int, ...], int]] = Counter()
    for (orders, omega), a in _total_derivative(k - 1, linear).items():
        for i, order in enumerate(orders):
            table[tuple(sorted((*orders[:i], order + 1, *orders[i + 1 :]))), omega] += a
        table[(1, *orders), omega] += a
        if omega == 0 or not linear:
            table[orders, omega + 1] += a
    return table
