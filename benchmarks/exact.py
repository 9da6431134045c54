"""Exact refits in NumPy and SciPy, sharing no code with hoij. Each solver returns NaN if there is no refit."""

import numpy as np
from scipy import linalg, optimize, sparse, special

# The loss of each family in the linear predictor, and its first two derivatives.
LOSSES = {
    "gaussian": lambda eta, y: ((eta - y) ** 2 / 2, eta - y, np.ones_like(eta)),
    "binomial": lambda eta, y: (
        np.logaddexp(0, (1 - 2 * y) * eta),
        (1 - 2 * y) * special.expit((1 - 2 * y) * eta),
        special.expit(eta) * special.expit(-eta),
    ),
    "poisson": lambda eta, y: (np.exp(eta) - y * eta, np.exp(eta) - y, np.exp(eta)),
    "gamma": lambda eta, y: (y * np.exp(-eta) + eta, 1 - y * np.exp(-eta), y * np.exp(-eta)),
}


def with_intercept(X):
    return np.column_stack([np.ones(len(X)), X])


def minimise(parts, start, steps=200):
    """Newton's method with backtracking, for a convex `parts(theta) = (value, gradient, Hessian)`."""
    theta = np.array(start, float)
    with np.errstate(all="ignore"):
        value, gradient, hessian = parts(theta)
        for _ in range(steps):
            step = -np.linalg.solve(hessian + 1e-15 * np.trace(hessian) * np.eye(len(theta)), gradient)
            if np.abs(step).max() <= 1e-9 * (1 + np.abs(theta).max()):
                return theta + step
            for _ in range(80):
                trial = parts(theta + step)
                if trial[0] <= value + 1e-13 * abs(value):
                    break
                step /= 2
            theta, (value, gradient, hessian) = theta + step, trial
    return theta


def has_full_rank(rows):
    norms = np.linalg.norm(rows, axis=0)
    return norms.all() and np.linalg.matrix_rank(rows / norms, tol=1e-10) == rows.shape[1]


def keeps_curvature(hessian, at_fit):
    """On the way to infinity, and where a direction is lost, next to none is left in some direction."""
    return np.isfinite(hessian).all() and linalg.eigvalsh(hessian, at_fit)[0] > 1e-10


def separates(x, y, family):
    """Whether some direction improves the loss of some rows for ever, and harms none: a linear programme."""
    x = x / np.abs(x).max(axis=0)
    free = x * (2 * y - 1)[:, None] if family == "binomial" else -x[y == 0]
    fixed = x[:0] if family == "binomial" else x[y > 0]
    result = optimize.linprog(-free.sum(axis=0), -free, np.zeros(len(free)), fixed, np.zeros(len(fixed)), (-1, 1))
    return result.fun < -1e-6


def glm(x, y, family, l2, w, start):
    """`x` includes the intercept's column, which is first and has no penalty."""
    x, y, w = x[w != 0], y[w != 0], w[w != 0]
    ridge = np.sqrt(l2) * np.eye(x.shape[1])[1:]
    stacked = np.vstack([x, ridge])
    if not has_full_rank(stacked):
        return np.full(x.shape[1], np.nan)
    q, r = np.linalg.qr(stacked)
    rows, penalty = q[: len(x)], q[len(x) :].T @ q[len(x) :]

    def parts(u):
        loss, slope, curvature = LOSSES[family](rows @ u, y)
        return (
            w @ loss + u @ penalty @ u / 2,
            (w * slope) @ rows + penalty @ u,
            (rows.T * (w * curvature)) @ rows + penalty,
        )

    u = minimise(parts, r @ start)
    # On its way to infinity, Newton's method leaves some direction with next to no curvature.
    flat = family in ("binomial", "poisson") and not np.linalg.eigvalsh(np.nan_to_num(parts(u)[2]))[0] > 1e-6
    if flat and separates(x[:, :1] if l2 else x, y, family):
        return np.full(x.shape[1], np.nan)
    return np.linalg.solve(r, u)


def separated_rows(x, y, family):
    """The rows that some direction fits ever better while it harms none. They say nothing of the other directions."""
    x = x / np.maximum(np.abs(x).max(axis=0), 1e-300)
    movable = np.ones(len(y), bool) if family == "binomial" else y == 0
    free, fixed, count = (x * (2 * y - 1)[:, None] if family == "binomial" else -x)[movable], x[~movable], movable.sum()
    # Each row's gain is capped at one, so the best direction gains in as many rows as it can.
    result = optimize.linprog(
        np.r_[np.zeros(x.shape[1]), -np.ones(count)],
        sparse.hstack([-free, sparse.eye(count)]),
        np.zeros(count),
        sparse.hstack([fixed, sparse.csr_array((len(fixed), count))]),
        np.zeros(len(fixed)),
        [(None, None)] * x.shape[1] + [(0, 1)] * count,
    )
    separated = np.zeros(len(y), bool)
    separated[movable] = result.x[x.shape[1] :] > 0.5
    return separated


def identified_glm(x, y, family, w, contrasts=None, offset=0.0):
    """With no penalty: `contrasts @ theta`, by default theta itself, and NaN wherever the rows do not determine it."""
    contrasts, kept = np.eye(x.shape[1]) if contrasts is None else contrasts, np.flatnonzero(w)
    if family in ("binomial", "poisson"):
        kept = kept[~separated_rows(x[kept], y[kept], family)]
    if not len(kept):
        return np.full(len(contrasts), np.nan)
    scale, offset = np.linalg.norm(x, axis=0), np.broadcast_to(offset, len(y))[kept]
    rows, values, vectors = np.linalg.svd(x[kept] / scale, full_matrices=False)
    rank = np.count_nonzero(values > 1e-10 * values[0])
    rows, y, w, contrasts = rows[:, :rank], y[kept], w[kept], contrasts / scale

    def parts(u):
        loss, slope, curvature = LOSSES[family](rows @ u + offset, y)
        return w @ loss, (w * slope) @ rows, (rows.T * (w * curvature)) @ rows

    along = contrasts @ vectors[:rank].T
    outside = np.linalg.norm(contrasts - along @ vectors[:rank], axis=1) > 1e-8 * np.linalg.norm(contrasts, axis=1)
    return np.where(outside, np.nan, along @ (minimise(parts, np.zeros(rank)) / values[:rank]))


def huber(x, y, threshold, w, start):
    def parts(theta):
        residual = x @ theta - y
        inside = np.abs(residual) <= threshold
        gradient = (w * np.clip(residual, -threshold, threshold)) @ x
        return w @ special.huber(threshold, residual), gradient, (x.T * (w * np.where(inside, 1, 1e-9))) @ x

    theta = minimise(parts, start)
    unique = has_full_rank(x[(np.abs(x @ theta - y) < threshold - 1e-7) & (w > 0)])
    return theta if unique else np.nan * theta


def cox(x, time, event, w, start):
    """Breslow's partial likelihood, for distinct times."""
    order = np.argsort(-time)[w[np.argsort(-time)] != 0]
    x, failed, w = x[order], (w * event)[order], w[order]

    def parts(beta):
        hazard = w * np.exp(x @ beta)
        risk = np.cumsum(hazard)
        mean = np.cumsum(hazard[:, None] * x, axis=0) / risk[:, None]
        exposure = hazard * np.cumsum((failed / risk)[::-1])[::-1]
        return failed @ (np.log(risk) - x @ beta), failed @ (mean - x), (x.T * exposure) @ x - (mean.T * failed) @ mean

    return minimise(parts, start)


def efron(x, time, event, w, start):
    """Efron's partial likelihood by its definition, one tied event at a time. A row counts as about `w` events."""

    def parts(beta):
        value, gradient, hessian = 0, 0, 0
        for moment in np.unique(time[(event == 1) & (w > 0)]):
            rows = (time >= moment) & (w > 0)
            own, mass, fails = x[rows], w[rows], ((time == moment) & (event == 1))[rows]
            count = int(np.maximum(mass[fails].round(), 1).sum())
            logs = own @ beta + np.log(mass * (1 - np.outer(np.arange(count) / count, fails)))
            shares, each = special.softmax(logs, axis=1), mass[fails].sum() / count
            deviations = own - (shares @ own)[:, None]
            value += each * special.logsumexp(logs, axis=1).sum() - mass[fails] @ own[fails] @ beta
            gradient -= mass[fails] @ deviations[:, fails].mean(axis=0)
            hessian += each * np.einsum("ki,kia,kib->ab", shares, deviations, deviations)
        return value, gradient, hessian

    return minimise(parts, start)


def multinomial(x, labels, l2, w, start):
    """With scikit-learn's penalty, and the first class as baseline."""
    others = labels.max()
    indicator = np.eye(others + 1)[labels]
    penalty = l2 * np.kron(np.eye(others) - 1 / (others + 1), np.diag(np.arange(x.shape[1]) > 0))

    def parts(theta):
        log_p = special.log_softmax(np.pad(x @ theta.reshape(others, -1).T, ((0, 0), (1, 0))), axis=1)
        p = np.exp(log_p[:, 1:])
        spread = (p[:, :, None] * x[:, None, :]).reshape(len(x), -1)
        hessian = np.kron(np.eye(others), np.ones((x.shape[1],) * 2)) * np.tile((spread.T * w) @ x, others)
        return (
            -w @ (indicator * log_p).sum(axis=1) + theta @ penalty @ theta / 2,
            (((p - indicator[:, 1:]).T * w) @ x).ravel() + penalty @ theta,
            hessian - (spread.T * w) @ spread + penalty,
        )

    return minimise(parts, np.ravel(start))


def two_stage(x, y, z, w):
    root = np.sqrt(w)[:, None]
    fitted = root * z @ np.linalg.lstsq(root * z, root * x)[0]
    return np.linalg.lstsq(fitted, root[:, 0] * y)[0]


def follow(parts, longest, w, start):
    """The local minimum that continues from `start`, in many small steps of the weights; NaN if it ends.

    `parts(theta, w)` is the gradient and the Hessian. No step moves a parameter by more than its entry of `longest`.
    """
    theta, slope, t, stride = np.array(start, float), 0.0, 0.0, 0.02
    at_fit = parts(theta, np.ones(len(w)))[1]
    while t < 1:
        end = min(t + stride, 1)
        guess = theta + (end - t) * slope
        trial = _corrected(parts, 1 + end * (w - 1), guess, longest, at_fit, 1e-7 if end == 1 else 1e-3)
        if np.all(np.abs(trial - theta) < longest) and np.all(np.abs(trial - guess) < longest / 4):
            stride *= min(2, 0.8 / max(np.max(np.abs(trial - theta) / longest), 1e-9))
            theta, slope, t = trial, (trial - theta) / (end - t), end
        elif (stride := (end - t) / 3) < 1e-8:
            return np.nan * theta
    return theta


def _corrected(parts, w, theta, unit, at_fit, enough):
    """Newton's method; NaN unless it contracts fast and keeps some of the fit's curvature in every direction."""
    last = np.inf
    with np.errstate(all="ignore"):
        while True:
            gradient, hessian = parts(theta, w)
            if not keeps_curvature(hessian, at_fit):
                return np.nan * theta
            step = np.linalg.solve(hessian, gradient)
            theta, length = theta - step, np.max(np.abs(step) / unit)
            if length < enough:
                return theta
            if not length < min(last / 3, 1):
                return np.nan * theta
            last = length


def reach(weights_norm, n):
    """The typical shift in standard errors, for weights at these distances from one."""
    return np.minimum(weights_norm / np.sqrt(n), 2)


def error(fit_theta, exact, se, weights_norm, n):
    """The measure of the accuracy contract, for each refit."""
    unit = np.outer(reach(weights_norm, n), se)
    return np.max(
        np.abs(np.reshape(fit_theta, exact.shape) - exact) / np.maximum(unit, 1e-9 * np.abs(exact).max()), axis=1
    )
