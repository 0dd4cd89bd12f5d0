"""The README, the manual, the example programs and the notebooks, run as a user would run them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
pytestmark = [pytest.mark.manual, pytest.mark.timeout(900)]
name_of = lambda path: path.name


def code_in(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


def run(*arguments):
    settings = os.environ | {"MPLBACKEND": "agg", "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, *arguments], env=settings, text=True, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def figures(pattern, example):
    output = run(ROOT / "examples" / example, "--short")
    return [float(number) for number in re.findall(pattern, output)]


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_in(page)]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_code_on_a_page_runs(page):
    run("-c", code_in(page))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=name_of)
def test_a_notebook_runs(path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells)
    nbclient.NotebookClient(notebook, timeout=600).execute()


def test_the_controller_solves_every_state_and_improves():
    solved, before, after = figures(r"(?:solved: +|loss )([\d.]+)", "mpc.py")
    assert solved == 100 and after < before


def test_the_projection_layer_is_feasible_where_the_penalty_is_not():
    projected, penalized = figures(r"(\S+e[-+]\d+)\n", "projection_layer.py")
    assert projected < 1e-5 and penalized > 1e-3


def test_training_through_the_lp_lowers_regret():
    fitted, trained = figures(r"regret ([\d.]+)%", "predict_then_optimize.py")
    assert trained < fitted


def test_the_learned_penalties_lower_the_test_error():
    before, after = figures(r"test error ([\d.]+)", "bilevel_regression.py")
    assert after < before


def test_the_fair_classifier_keeps_its_cap():
    free, capped = figures(r"gap ([\d.]+)", "fair_classifier.py")
    assert free > 0.2 and capped < 0.07


def test_learning_the_dynamics_brings_the_plans_nearer_the_expert():
    before, after = figures(r"loss ([\d.]+)", "learned_dynamics.py")
    assert after < before
