"""What the engine compiles while a fit waits for the compiler.

A small job needs the same few kernels of the engine's own, whatever its weights. A wrong guess only wastes time.
"""

import numpy as np

from hoij._problem.runner import Runner
from hoij._problem.structure import NARROW
from hoij._refit import plan
from hoij._refit.phases.descend import DESCEND_TO_ONLY_MINIMUM
from hoij._refit.phases.follow import FOLLOW
from hoij._refit.phases.stages import Plan, Stage
from hoij._refit.schedule import rehearse
from hoij._refit.state import Contract
from hoij._series.quadratic import Quadratic
from hoij._series.starts import Source, Way
from hoij._solve.unit import Scale

_SHORT_LOSS = 46  # Operations. Such a loss is mostly convex, and a longer likelihood seldom is.


def rehearse_small_job(runner: Runner, descends: bool) -> None:
    """Within a `Rehearsal`. `descends` says that refits are known to need no branch."""
    structure, size, shape = runner.placed, runner.size, runner.jacobian_shape()
    if size > NARROW or (structure.in_blocks and runner.n >= plan.INDEX_TENSOR_ROWS):
        return
    descends |= structure.minimises and structure.linear and runner.profile.operations <= _SHORT_LOSS
    ones, numbers = np.ones(size), dict.fromkeys(("aim", "tol", "sharpness", "sampled_gain", "singular"), 1.0)
    smooth = structure.convex or runner.profile.smooth
    contract = Contract.of(
        Scale(np.eye(size), ones, ones, ones, 1.0),
        ones,
        smooth=smooth,
        affine=False,
        max_jacobians=np.int32(1),
        **numbers,
    )
    stage = Stage(DESCEND_TO_ONLY_MINIMUM if descends else FOLLOW, runner, contract, shape, outright=True)
    way, known = Way(Source.INFLUENCE), runner.keep_rows(np.zeros((runner.n, size)))
    if plan.suits_quadratic(runner):
        slopes = runner.keep_rows(np.zeros((runner.n, size**2)))
        way, known = Way(Source.QUADRATIC), Quadratic(known, slopes, np.zeros((size,) * 3))
    likely = Plan(way, known, runner, shape, None, [stage], [stage], descends, np.array(np.inf))
    rehearse(likely, lambda *_: runner.unit_weights)
