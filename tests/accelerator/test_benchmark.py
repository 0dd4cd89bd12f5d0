"""The command that measures a GPU, on whatever device is here."""

import re
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

from benchmarks import accelerator
from benchmarks.speed.accelerator_cases import ACCURACY, CASES, errors_of

pytestmark = [pytest.mark.accelerator, pytest.mark.timeout(600)]


def run(path, *arguments):
    command = [sys.executable, "-m", "benchmarks.accelerator", "--output", path, *arguments]
    subprocess.run(command, check=True)
    return [row.split(" | ") for row in path.read_text().splitlines() if row.startswith("| `")]


def test_the_short_form_times_and_checks_jaxgp_and_each_peer(tmp_path):
    rows = run(tmp_path / "table.md", "--short", *accelerator.PEERS)
    assert [row[6] for row in rows] == list(accelerator.PEERS.values())
    for _, _, _, plain, graph, cpu, _, peer in rows:
        assert float(plain) > 0
        for cell in graph, cpu, peer.removesuffix(" |"):
            assert re.fullmatch(r"[\d.,]+ \(\S+×\*\*\)", cell)


def test_a_run_that_is_out_of_time_still_leaves_its_table(tmp_path):
    rows = run(tmp_path / "table.md", "--seconds", "1")
    assert len(rows) == 26 and all(row[3] == "out of time" for row in rows)


def test_a_missing_peer_is_skipped_and_a_failure_is_reported(monkeypatch):
    monkeypatch.setitem(sys.modules, "qpax", None)
    jobs = accelerator.plan(["dense_qp"], [-1], ["float32"])
    assert [job.way for job in jobs] == ["plain", "graph", "cpu"]
    outcomes = accelerator.measure(jobs[:1], 0, time.monotonic() + 500)
    assert "| failed |" in accelerator.table(outcomes)
    assert accelerator.table(outcomes).endswith("| qpax | skipped |")


@pytest.mark.parametrize("name", CASES)
def test_each_check_passes_an_answer_and_refuses_it_with_any_part_changed(name):
    case = CASES[name](0, 2, "float64")
    answers = jax.device_get(jax.jit(jax.vmap(case.solve))(*case.inputs))
    assert errors_of(case, answers).max() <= ACCURACY["float64"]
    for part in (key for key, value in answers.items() if key != "success" and value.size):
        for change in (1e-2, np.nan):
            changed = answers | {part: answers[part] + change}
            assert errors_of(case, changed).min() > ACCURACY["float64"], part
