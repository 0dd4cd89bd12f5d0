"""The package as a whole: its imports, its documentation and its effect on JAX."""

import ast
import collections
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxgp

ROOT = Path(__file__).parent.parent
LAYERS = [
    "core",
    "xla",
    "driver",
    "tracing",
    "linalg",
    "implicit",
    "constraints",
    "qp",
    "sets",
    "penalties",
    "smooth",
    "fitting",
    "control",
    "cvxpy",
    "batch",
    "checkpoints",
    "exporting",
    "normal_map",
    "training",
    "lagrangian",
    "trace",
    "plot",
    "moved",
]
PUBLIC = [name for name in jaxgp.__all__ if name != "plot"]


def imports():
    """For each module of the package, the others that it imports anywhere in its text."""
    paths = [path for path in (ROOT / "jaxgp").rglob("*.py") if path.name != "__init__.py"]
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    graph = {}
    for name, path in names.items():
        found = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0
                for alias in node.names:
                    inner = f"{node.module}.{alias.name}"
                    found.add(inner if inner in names else node.module)
            elif isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
        assert "jaxgp" not in found and not any(one.startswith("jax._src") for one in found), name
        graph[name] = found & names.keys()
    return graph


def test_imports_point_one_way():
    graph, layer = imports(), lambda name: LAYERS.index(name.split(".")[1])
    assert any(graph.values())
    assert not [(a, b) for a, used in graph.items() for b in used if layer(b) > layer(a)]


def test_imports_point_one_way_between_the_parts_of_each_folder():
    parts = collections.defaultdict(set)
    for name, used in imports().items():
        for other in used:
            # The files or subfolders in which the two paths first differ.
            a, b = name.split("."), other.split(".")
            depth = next(i for i in range(len(a)) if a[i] != b[i]) + 1
            parts[".".join(a[:depth])].add(".".join(b[:depth]))
    graphlib.TopologicalSorter(parts).prepare()


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example_and_a_place_in_the_reference(name):
    assert ">>>" in getattr(jaxgp, name).__doc__
    assert re.search(rf"^::: jaxgp\.{name}$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxgp\n"
        "assert before.items() <= jax.config.values.items()\n"
        "assert not {'optax', 'matplotlib', 'tqdm', 'chex', 'scipy.optimize'} & set(sys.modules)\n"
        "assert 'cvxpy' not in sys.modules\n"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count('cpu') == 3"
    )
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)
