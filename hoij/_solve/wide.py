"""The fit of a ridge problem that is solved in the span of its rows, and its errors in the user's own theta."""

from dataclasses import replace

import numpy as np

from hoij._inputs.matrices import blocks, by_rows, squared_lengths
from hoij._linalg.embedded import Span
from hoij._solve.centre import Centre
from hoij._solve.unit import Unit


def embedded_in_span(inner: Centre, span: Span) -> Centre:
    """The centre that reports the user's theta, from the `inner` one that was fitted in the coordinates of `span`.

    If no coordinate is off by more than e of its units, an entry of theta is off by at most e times the sum of the
    units that reach it. The largest ratio of that sum to the entry's own unit is the centre's `strictness`.
    """
    cases, unit, size = inner.recipe.cases, inner.metric.unit, len(span.mixing)
    n = cases.unit_rows
    columns, own_units = by_rows(span.vectors.T), np.column_stack([unit.per_distance, unit.least])
    used = np.flatnonzero(squared_lengths(columns))
    # For each entry of theta: its standard error, and those sums for both parts of a `Unit`.
    errors, sums = np.zeros((span.classes, columns.shape[0])), np.zeros((span.classes, columns.shape[0], 2))
    parts = [slice(k * size, (k + 1) * size) for k in range(span.classes)]
    influence = [by_rows((inner.influence[:, part] @ span.mixing).T) for part in parts]
    mixing = by_rows(span.mixing.T)
    for block in blocks(len(used), 4 * max(cases.n, size)):  # The influence on all of theta is never held at once.
        chosen = columns[used[block]]
        reached = np.abs(chosen @ mixing)
        for k, part in enumerate(parts):
            errors[k, used[block]] = cases.standard_errors((chosen @ influence[k]).T)
            sums[k, used[block]] = reached @ own_units[part]
    per_distance, (summed, least) = errors.ravel() / np.sqrt(n), sums.reshape(-1, 2).T + np.finfo(float).tiny
    ratios = summed / np.maximum(per_distance, least / np.sqrt(n))
    strictness = 1 + float(np.max(ratios, where=per_distance > 0, initial=0))
    return replace(inner, embedding=span, embedded_unit=Unit.of(per_distance, least, n), strictness=strictness)
