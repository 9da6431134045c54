"""The numbers by which a job's plan is chosen. They decide only how fast a job runs, and never what is accepted."""

import copy
from dataclasses import dataclass, replace

from hoij._solve.fit import Fit


@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """When each kernel or shortcut repays its compilation.

    Seconds are estimates from counts of operations (`hoij._jaxpr.profile`), and are never read from a clock. Unless a
    field says otherwise, they are what the job would spend on one Jacobian for each refit. They lie below the cost of
    compiling, since a refit needs several Jacobians and a job is often run again.
    """

    # Residual passes through the fit's factorization, and the cheap Newton steps that check them.
    correction_seconds: float = 0.3  # The least for passes over a user's function, for each unit of `Profile.length`.
    index_seconds: float = 0.2  # The least for a linear index, whose short kernels serve every dataset of its size.
    products_seconds: float = 1.5  # The least that Krylov steps must save, where J is too large to form cheaply.
    rows_per_parameter: float = 40  # With fewer rows, passes finish few refits,
    costly_jacobian_seconds: float = 5e-4  # and are used only if one Jacobian costs at least this.
    passes_per_jacobian: float = 3  # Passes that fit absorbed effects are used only if a Jacobian costs so many.
    # With blocks, a resample takes a dozen passes or two more Jacobians, so passes are used only if one costs so many.
    passes_per_block_jacobian: float = 8
    # A pass bounds J's least eigenvalue only if the weights change at most this share of n / D rows. With more, the
    # rows lose too much curvature for that bound to be positive.
    changed_rows: float = 0.25

    # One bound on |J - I| for all resamples, from a sample of Jacobians.
    sampled_rows_per_parameter: float = 100  # With fewer rows, the bound would be too loose to use.
    sampled_refits: float = 100  # So many refits repay the sample, for each `SMALL_D` parameters.
    useful_deviation: float = 0.85  # A looser bound asks for more passes than a Jacobian costs.
    # The same sample gives the largest norm of J^-1, which spares each refit a step. Fewer refits repay that use of it.
    inverse_norm_refits: float = 50

    # Passes in float32, with the rows' polynomials to start them.
    float32_seconds_per_operation: float = 0.015  # The least time of one pass for each refit, per traced operation.
    float32_aim: float = 1e-4  # They are seldom accurate enough for a smaller tolerance,
    float32_share: float = 0.05  # or for weights that change a smaller share of the rows.
    polynomial_values: float = 2**22  # The most rows times parameters at which polynomials are looked for.

    # Leaving out each row or group by derivative tensors, which nest three derivatives and are slow to compile.
    tensor_seconds_per_operation: float = 0.05  # The least for a user's function, per traced operation.
    index_tensor_rows: float = 1500  # The fewest rows for a linear index. For groups, the root of groups times rows.
    next_order_seconds: float = 0.1  # The least for one more order, in the refits that the last one has left.
    exact_rows_seconds: float = 0.3  # The least for evaluating the rows near a kink for each refit.
    group_terms_seconds: float = 1.0  # The least for the exact terms of Cox's rows or groups.
    least_groups: float = 100  # Summing every group's rows, and bounding the remainder, cost about so many refits.
    groups_per_parameter: float = 5  # Leverages add up to about D. With fewer groups, too many have a high one.
    # Leaving out each row within its own block. With more globals, random directions say too little of the polynomial.
    response_globals: int = 12
    # A refit then costs as much as its block has rows. That may be at most this share of all the rows, on average,
    own_block_share: float = 0.2
    own_block_rows: float = 30  # and at most so many if derivative tensors could serve instead.

    # L-BFGS. A resample takes up to fifty passes in place of five Jacobians, so one must cost at least so many.
    lbfgs_passes_per_jacobian: float = 8
    lbfgs_seconds: float = 0.3  # The least for dropped rows, which take only a few passes.
    downdate_passes: float = 2  # A dropped row is taken out of the fit's Hessian if that costs at most so many.
    lbfgs_float32_seconds: float = 0.1  # The least time of one pass for each refit, to make the early ones in float32.

    # With bounds: the least work, in refits times rows times parameters, for which the first engine tries the fit's
    # face.
    face_values: float = 2e7
    active_set_rows: float = 2e4  # What an active-set refit costs beside its data, in the same units.

    # The work limit: one refit may form the Jacobians that take so long, but the number lies in the range below. The
    # least is what it takes to see that a root runs away.
    work_seconds: float = 1.0
    work_range: tuple[int, int] = (100, 600)

    # The gradient of a held-out loss, in `tune`.
    adjoint_products_seconds: float = 0.01  # The least for solving the adjoints by products, without forming J.
    adjoint_passes_seconds: float = 0.1  # After refits in linear time, passes for longer than this lose to differences.


def with_thresholds(fit: Fit, thresholds: Thresholds) -> Fit:
    """A copy of `fit` whose jobs are planned by `thresholds`. Tests and studies force a tier of the engine with it."""
    centre = fit._centre
    return copy.copy(fit)._having(_centre=replace(centre, _remembered=centre._remembered | {Thresholds: thresholds}))
