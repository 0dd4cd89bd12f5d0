"""Compile for an NVIDIA H100 on a machine that has none, and read the compiled program.

It needs JAX's CUDA plugin and NVIDIA's `nvcc` wheel, and a process started with `environment()`.
"""

import collections
import importlib.util
import os
import re
from typing import NamedTuple

import jax
from jax.experimental import topologies

# The published figures of the SXM card, as XLA's GpuTargetConfigProto.
CARD = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
gpu_device_info {
  cuda_compute_capability { major: 9 minor: 0 }
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800
  device_memory_size: 85000000000 memory_bandwidth: 3350000000000
}
"""
# These only name or regroup arrays, and launch nothing.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
# The routines of jaxlib that take a batch one matrix at a time. An SVD does so past 32 × 32.
SERIAL = re.compile(r"gesvd|orgqr|ormqr|geqp3|sytrd|geev")


class Instruction(NamedTuple):
    opcode: str
    text: str

    def attribute(self, pattern):
        found = re.search(pattern, self.text)
        return found and found[1]


def environment():
    """This process's variables, with XLA's default flags but for those that need no card."""
    (toolkit,) = importlib.util.find_spec("nvidia.cu13").submodule_search_locations
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    flags = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={toolkit}"
    checks = {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
    return plain | checks | {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": flags}


def types_on_card(arrays):
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=CARD)
    sharding = jax.NamedSharding(jax.sharding.Mesh(topology.devices, "card"), jax.P())
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding) for a in arrays]


def computations(compiled):
    """The instructions of each computation by its name, and those of the whole as "ENTRY"."""
    found, name = collections.defaultdict(list), None
    for line in compiled.as_text().splitlines():
        if header := re.match(r"(ENTRY|%\S+) .*{$", line):
            name = header[1]
        elif name and (operation := re.match(r"\s+(?:ROOT )?%\S+ = .*? ([a-z-]+)\(", line)):
            found[name].append(Instruction(operation[1], line))
    return dict(found)


def serial_routines(program):
    targets = (one.attribute(r'custom_call_target="(.*?)"') for one in _all(program))
    return sorted({target for target in targets if target and SERIAL.search(target)})


def has_atomic_sums(program):
    """Whether floats are added at indices that may repeat, which a GPU does in any order."""

    def is_atomic_sum(one):
        if one.opcode != "scatter" or "unique_indices=true" in one.text:
            return False
        adds = program[one.attribute(r"to_apply=(%[\w.-]+)")][-1]
        return adds.opcode == "add" and bool(re.search(r"= f\d+\[", adds.text))

    return any(map(is_atomic_sum, _all(program)))


def _all(program):
    return (one for instructions in program.values() for one in instructions)
