"""The README, the manual, the example programs and the notebooks, run as a user would run them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxgp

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


MPS = """NAME model
ROWS
 N cost
 L total
COLUMNS
    x cost -3 total 1
    y cost -4 total 1
RHS
    rhs total 2
BOUNDS
 {} bound x 5
QUADOBJ
    x x 2
    x y 1
    y y 2
ENDATA
"""


def test_the_recipe_for_mps_files_solves_a_qp_and_refuses_other_models(tmp_path):
    recipe = re.search(
        r"^import highspy.*?(?=^path)", code_in(ROOT / "docs/sparse.md"), re.S | re.M
    )
    exec(recipe[0], names := {"np": np, "jaxgp": jaxgp})
    for kind in "UP", "UI", "SC":
        (tmp_path / f"{kind}.mps").write_text(MPS.format(kind))
    solution, value = names["solve_mps"](tmp_path / "UP.mps")
    np.testing.assert_allclose([*solution.x, value], [0.5, 1.5, -4.25])
    for name, fault in ("UI", "integer"), ("SC", "semicontinuous"), ("absent", "cannot be read"):
        with pytest.raises(ValueError, match=fault):
            names["solve_mps"](tmp_path / f"{name}.mps")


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
