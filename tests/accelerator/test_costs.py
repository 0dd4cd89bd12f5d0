"""Ceilings on what a batch of each default path costs an H100. `costs.py` has the method."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.speed.accelerator_cases import ACCURACY, CASES
from tests.accelerator import h100

pytestmark = [pytest.mark.accelerator, pytest.mark.timeout(900)]
COUNTS = ("scratch_mib", "waits", "kernels")
# What `costs.py` prints with JAX 0.12.1.
RECORDED = {
    "dense_qp": {"float32": (51.9, 55, 1063), "float64": (103.6, 55, 1350)},
    "dense_qp_gradient": {"float32": (61.9, 63, 1150), "float64": (117.1, 63, 1433)},
    "decay_fits": {"float32": (7.3, 1265, 9486), "float64": (15.5, 1358, 9553)},
    "box_least_squares": {"float32": (17.2, 605, 5309), "float64": (20.7, 151, 1428)},
    "contact_forces": {"float32": (11.2, 264, 7037), "float64": (21.9, 233, 6145)},
    "stagewise_mpc": {"float32": (107.0, 267, 23145), "float64": (196.5, 169, 13829)},
    "primal_dual_mpc": {"float32": (41.1, 45, 26360), "float64": (66.8, 87, 60394)},
    "quadrotor": {"float32": (22.8, 228, 173822), "float64": (46.1, 189, 140327)},
}
# The CPU's rounding moves the steps of the slowest problem, and each release of XLA its fusions.
ALLOWED_GROWTH = 1.25
SPARSE = ("stagewise_mpc", "primal_dual_mpc")
MOST_SPARSE_WAITS = 300
LEAST_SOLVED = {"float32": 0.99, "float64": 1.0}


@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("name", CASES)
def test_a_default_path_compiles_within_its_ceilings_and_solves_its_batch(name, dtype):
    command, root = [sys.executable, "-m", "tests.accelerator.costs"], Path(__file__).parents[2]
    output = subprocess.check_output([*command, name, dtype], env=h100.environment(), cwd=root)
    found = json.loads(output)
    for count, recorded in zip(COUNTS, RECORDED[name][dtype], strict=True):
        assert 0 < found[count] <= ALLOWED_GROWTH * recorded, found
    assert found["solved"] >= LEAST_SOLVED[dtype]
    assert not found["serial_routines"]
    # The manual says so.
    assert found["has_atomic_sums"] == (name in SPARSE)
    assert name not in SPARSE or found["waits"] < MOST_SPARSE_WAITS


def test_a_routine_that_takes_one_matrix_at_a_time_is_noticed():
    program = (
        "import jax, numpy; from tests.accelerator import h100\n"
        "types = h100.types_on_card([numpy.ones((8, 40, 3), 'float32')])\n"
        "for routine in jax.numpy.linalg.svd, jax.numpy.linalg.qr:\n"
        "    compiled = jax.jit(routine).lower(*types).compile()\n"
        "    assert h100.serial_routines(h100.computations(compiled))"
    )
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", program], env=h100.environment(), cwd=root, check=True)
