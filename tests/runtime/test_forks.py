import os
import subprocess
import sys

import pytest

PROGRAM = """
import multiprocessing
import hoij

def slope(fit):
    return fit.theta[1]

def fitted():
    return hoij.fit(hoij.models.glm([0.0, 1.0, 2.0, 3.0], [1.0, 3.5, 4.5, 7.0], "gaussian"))

fit = fitted()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(round(pool.apply_async(slope, [fit]).get(30), 6))
    for job in ((fitted,), (hoij.jackknife, [fit])):
        try:
            pool.apply_async(*job).get(30)
        except hoij.InputError as error:
            print(error)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork.")
def test_a_forked_worker_reads_a_fit_and_refuses_to_compute():
    lines = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True).stdout
    slope, *refusals = lines.splitlines()
    assert slope == "1.9" and ["spawn" in line and "joblib" in line for line in refusals] == [True, True]
