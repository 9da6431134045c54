"""Print hoij's time beside a peer's for each workload, with their ratio and hoij's error against exact refits.

    python -m benchmarks [NAME ...]

Run nothing else meanwhile. The memory rows need Linux.
"""

import os
import platform
import sys

import jax

from benchmarks import (
    applied,
    core,
    groups,
    large,
    latent,
    own,
    panels,
    pipelines,
    prediction,
    reporting,
    sparse,
    surveys,
    survival,
    tuning,
)
from benchmarks.timing import HEADING

WORKLOADS = [
    *(core.bootstrap, core.device, core.taylor, core.leave_one_out, core.one_step, core.linear_in_n),
    *(core.cold, core.memory),
    *(applied.tuning, applied.interval, applied.multinomial, applied.cox, applied.forest, applied.u_process),
    *(groups.groups, panels.panels),
    *(own.own, own.network, large.large, large.many_groups),
    *(sparse.lasso_wide, sparse.lasso_tall, sparse.lasso_logistic, sparse.ridge_wide, sparse.sparse_memory),
    *(prediction.jackknife_plus, pipelines.pipelines),
    *(tuning.group_penalties, reporting.validation, reporting.average_effect),
    *(latent.mixed, latent.many_locals, latent.variational, latent.bounds),
    *(surveys.replicate_weights, surveys.table_of_counts, survival.cox_jackknife),
]

names = [workload.__name__ for workload in WORKLOADS]
if not set(sys.argv[1:]) <= set(names):
    sys.exit(f"Choose from: {' '.join(names)}")
print(f"Python {platform.python_version()}, JAX {jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores\n")
print(HEADING)
for workload in WORKLOADS:
    if workload.__name__ in (sys.argv[1:] or names):
        for row in workload():
            print(row, flush=True)
