"""Print what a batch would cost an H100: `python -m tests.accelerator.costs CASE DTYPE`.

The program is traced once, in the form that an accelerator gets. Compiled for the card, it shows
the kernels of each loop and branch. Run on the CPU, it shows how often each of those is taken.
A loop of unknown length waits for the host at each test, as does each conditional.
"""

import collections
import contextlib
import functools
import itertools
import json
import re
import sys
from unittest import mock

import jax
import numpy as np
from jax import lax

from benchmarks.speed.accelerator_cases import ACCURACY, CASES, errors_of
from tests.accelerator import h100
from tests.full_width import accelerator_paths

BATCHES = collections.defaultdict(lambda: 1024, stagewise_mpc=64, primal_dual_mpc=64, quadrotor=64)
_on_platform = lax.platform_dependent


@contextlib.contextmanager
def counting_turns(counts):
    """Name each loop and branch, and let a CPU count how often it is reached and taken."""
    numbers, while_loop, cond = itertools.count(), lax.while_loop, lax.cond

    def count(*key):
        _on_platform(
            cpu=lambda: jax.debug.callback(lambda: counts.update([key])), default=lambda: None
        )

    def counted(control, test, taken, other):
        site = f"site{next(numbers)}"
        count(site, "reached")
        with jax.named_scope(site):
            return control(test, lambda *state: count(site, "taken") or taken(*state), other)

    with mock.patch.multiple(
        lax,
        while_loop=functools.partial(counted, while_loop),
        cond=functools.partial(counted, cond),
    ):
        yield


def tally(program, counts, name="ENTRY"):
    """The waits for the host and the kernels of one pass through a computation."""
    total = np.zeros(2)
    for one in program[name]:
        inside = lambda role, one=one: tally(program, counts, one.attribute(rf"{role}=(%[\w.-]+)"))
        if length := one.opcode == "while" and one.attribute(r'known_trip_count":{"n":"(\d+)'):
            total += int(length) * inside("body")
        elif one.opcode == "while":
            turns = _mean_turns(one, counts)
            total += turns * inside("body") + (turns + 1) * (inside("condition") + [1, 0])
        elif one.opcode == "conditional":
            share = _mean_turns(one, counts)
            if_false, if_true = (tally(program, counts, branch) for branch in _branches(one))
            total += share * if_true + (1 - share) * if_false + [1, 0]
        elif one.opcode == "call":
            total += inside("to_apply")
        elif one.opcode not in h100.FREE:
            total += [0, 1]
    return total


def _mean_turns(instruction, counts):
    site = instruction.attribute(r'op_name="[^"]*(site\d+)\)*/(?:while|cond)"')
    assert site, f"This loop or branch did not pass through xla/control.py: {instruction.text}"
    return counts[site, "taken"] / max(1, counts[site, "reached"])


def _branches(instruction):
    if listed := instruction.attribute(r"branch_computations={(.*?)}"):
        return re.findall(r"%[\w.-]+", listed)
    return [instruction.attribute(rf"{flag}_computation=(%[\w.-]+)") for flag in ("false", "true")]


def costs(name, dtype):
    case, counts = CASES[name](0, BATCHES[name], dtype), collections.Counter()
    function = jax.jit(jax.vmap(case.solve))
    with accelerator_paths(), counting_turns(counts):
        jaxpr = function.trace(*case.inputs)
    replay = jax.jit(jax.extend.core.jaxpr_as_fun(jaxpr.jaxpr))
    on_cpu = replay.lower(*case.inputs).compile({"xla_backend_optimization_level": 1})
    answers = jax.tree.unflatten(jaxpr.out_tree, jax.device_get(on_cpu(*case.inputs)))
    jax.effects_barrier()
    compiled = replay.lower(*h100.types_on_card(case.inputs)).compile()
    program = h100.computations(compiled)
    waits, kernels = tally(program, counts)
    return {
        "scratch_mib": round(compiled.memory_analysis().temp_size_in_bytes / 2**20, 1),
        "waits": round(waits),
        "kernels": round(kernels),
        "serial_routines": h100.serial_routines(program),
        "has_atomic_sums": h100.has_atomic_sums(program),
        "solved": np.mean(answers["success"] & (errors_of(case, answers) <= ACCURACY[dtype])),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", sys.argv[2] == "float64")
    print(json.dumps(costs(*sys.argv[1:])))
