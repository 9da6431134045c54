"""Check the accuracy contract on JAX's default device, and then time hoij there.

    python -m benchmarks.your_device

Refits are compared with exact ones that NumPy finds on the host. Exits 1 if the contract is broken, with no timings.
"""

import sys

import jax

from benchmarks import calibration, core
from benchmarks.timing import HEADING
from hoij._runtime.hardware import default_hardware

# One for each kind of structure, and the hard cases of rounding, kinks and lost directions.
PROBLEMS = (
    *("logistic 10,000 x 20", "breast cancer, from_loss", "Longley", "stack loss, Huber", "logistic, rare levels"),
    *("two stages, from_equation", "Cox", "blocks, clinics", "indices, classifier"),
)
TIERS = ("as planned", "tensors", "float32")
WORKLOADS = (core.bootstrap, core.leave_one_out)


def main():
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, planned for as {default_hardware()}\n")
    print(calibration.HEADING)
    broken = False
    for name in PROBLEMS:
        findings = sum(calibration.study(calibration.PROBLEMS[name](), TIERS).values(), calibration.Findings())
        calibration.report(name, findings)
        broken |= bool(findings.broken)
    if broken:
        sys.exit("\nThe contract is broken on this device: some refits that are marked `ok` are wrong.")
    print(f"\nThe contract holds.\n\n{HEADING}")
    for workload in WORKLOADS:
        for row in workload():
            print(row, flush=True)


if __name__ == "__main__":
    main()
