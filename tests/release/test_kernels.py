"""A ceiling on the kernels of each default path, which is what the time of a first call follows."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

# What `kernels.py` prints. Each release of XLA fuses differently.
RECORDED = {
    (0, 10): {
        "qp": 375,
        "qp, mapped gradient": 537,
        "large qp": 217,
        "lp": 352,
        "box": 174,
        "box, mapped gradient": 239,
        "large box": 248,
        "simplex": 232,
        "ball": 244,
        "polyhedron": 634,
        "nonlinear": 688,
    },
}
ALLOWED_GROWTH = 1.05


@pytest.mark.kernels
@pytest.mark.timeout(900)
@pytest.mark.skipif(jax.__version_info__[:2] not in RECORDED, reason="No counts for this JAX.")
def test_no_default_path_has_more_kernels_than_its_ceiling():
    # A process of its own, since conftest.py changes XLA's flags.
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    command, root = [sys.executable, "-m", "tests.release.kernels"], Path(__file__).parents[2]
    counts = json.loads(subprocess.check_output(command, env=plain, cwd=root))
    recorded = RECORDED[jax.__version_info__[:2]]
    assert counts.keys() == recorded.keys()
    assert not {k: (v, recorded[k]) for k, v in counts.items() if v > ALLOWED_GROWTH * recorded[k]}
