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
# What `costs.py` prints with JAX 0.12.2.
RECORDED = {
    "dense_qp": {"float32": (52.0, 55, 1024), "float64": (103.8, 55, 1343)},
    "dense_qp_gradient": {"float32": (62.2, 63, 1106), "float64": (118.1, 63, 1423)},
    "decay_fits": {"float32": (7.3, 1191, 8144), "float64": (15.6, 1336, 8312)},
    "box_least_squares": {"float32": (17.3, 538, 4724), "float64": (21.0, 151, 1396)},
    "contact_forces": {"float32": (11.4, 264, 6521), "float64": (22.4, 233, 5707)},
    "stagewise_mpc": {"float32": (108.2, 267, 23049), "float64": (198.0, 169, 13838)},
    "primal_dual_mpc": {"float32": (42.9, 45, 26347), "float64": (72.9, 87, 60381)},
    "quadrotor": {"float32": (23.2, 243, 55580), "float64": (46.8, 230, 49247)},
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
