"""Put a benchmark's report into the manual."""

import argparse
import os
import platform
import re
from pathlib import Path

import jax

DOCS = Path(__file__).parent.parent / "docs"


def command_line(description):
    """A parser with the `--write` flag that `publish` takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--write", action="store_true", help="put the table into the manual")
    return parser


def hardware():
    cpuinfo, device = Path("/proc/cpuinfo"), jax.devices()[0]
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    host = f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores"
    return f"Device: {device.device_kind} ({host}). JAX {jax.__version__}."


def publish(table, page, marker, write):
    """Print a table and, if asked, let it replace the text between the page's two markers."""
    report = f"{hardware()}\n\n{table}"
    print(report)
    if write:
        marked = re.compile(rf"(?<=<!-- {marker} -->\n).*(?=<!-- /{marker} -->)", re.DOTALL)
        (DOCS / page).write_text(marked.sub(lambda _: f"\n{report}\n\n", (DOCS / page).read_text()))
