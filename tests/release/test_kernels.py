"""A ceiling on the kernels of each default path, which is what the time of a first call follows."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

# What `kernels.py` prints for release 0.1.0. Each release of XLA fuses differently.
RELEASED = {
    (0, 10): {
        "qp": 323,
        "qp, mapped gradient": 469,
        "large qp": 194,
        "lp": 314,
        "box": 111,
        "box, mapped gradient": 175,
        "large box": 152,
        "simplex": 159,
        "ball": 153,
        "polyhedron": 518,
        "nonlinear": 539,
    },
}
ALLOWED_GROWTH = 1.15


@pytest.mark.kernels
@pytest.mark.timeout(900)
@pytest.mark.skipif(jax.__version_info__[:2] not in RELEASED, reason="No counts for this JAX.")
def test_no_default_path_has_many_more_kernels_than_in_the_release():
    # A process of its own, since conftest.py changes XLA's flags.
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    command, root = [sys.executable, "-m", "tests.release.kernels"], Path(__file__).parents[2]
    counts = json.loads(subprocess.check_output(command, env=plain, cwd=root))
    released = RELEASED[jax.__version_info__[:2]]
    assert counts.keys() == released.keys()
    assert not {k: (v, released[k]) for k, v in counts.items() if v > ALLOWED_GROWTH * released[k]}
