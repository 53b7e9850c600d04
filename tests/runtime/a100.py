"""Compiling for an A100 that is not there, and reading what the program would do on it."""

import math
import re
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

TARGET = """
platform_name: "CUDA" device_description_str: "A100"
gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  device_memory_size: 80000000000 memory_bandwidth: 2039000000000 l2_cache_size: 41943040
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}
"""
# These only name memory or direct the flow. Every other instruction counts as a launch.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while", "conditional", "call"}
INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\((.*)")


class Instruction(NamedTuple):
    name: str
    shape: list[int]
    kind: str
    rest: str

    @property
    def trips(self):
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.rest)
        return found and int(found[1])


@cache
def placement():
    device = topologies.get_topology_desc(platform="cuda", target_config=TARGET, topology="1x1x1").devices[0]
    return jax.NamedSharding(jax.sharding.Mesh(np.array([device]), ("card",)), jax.P())


class Program:
    """`function`, compiled for arguments of these shapes. It must have no host callback."""

    def __init__(self, function, *arguments):
        def placed(each):
            return jax.ShapeDtypeStruct(np.shape(each), jax.numpy.result_type(each), sharding=placement())

        try:
            lowered = jax.jit(function).lower(*jax.tree.map(placed, arguments))
        except RuntimeError as error:
            # Only a callback needs a real device in order to be lowered.
            assert "Unknown backend" not in str(error), "The program calls the host."
            raise
        # The kernels are never run, so their assembly need not be optimised.
        compiled = lowered.compile({"xla_gpu_disable_gpuasm_optimizations": True})
        memory, self.computations = compiled.memory_analysis(), {}
        self.bytes = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        for line in compiled.as_text().splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                body = self.computations["entry" if header[1] else header[2]] = []
            elif found := INSTRUCTION.match(line):
                shape = re.findall(r"\d+", found[2].partition("[")[2].partition("]")[0])
                body.append(Instruction(found[1], list(map(int, shape)), found[3], found[4]))
        self.instructions = {each.name: each for body in self.computations.values() for each in body}

    def called(self, instruction):
        return [name for name in re.findall(r"%([\w.-]+)", instruction.rest) if name in self.computations]

    def launches(self, passes=1, computation="entry"):
        """A loop counts by its trip count, or as `passes` if it is open-ended. A branch counts as its longest."""
        total = 0
        for each in self.computations[computation]:
            if each.kind in FREE:
                inner = [self.launches(passes, name) for name in self.called(each)]
                total += (
                    sum(inner) * (each.trips or passes) if each.kind == "while" else max(inner, default=0)
                )
            else:
                total += 1
        return total

    def batched_lu(self):
        return [
            each.shape
            for each in self.instructions.values()
            if re.search(r'custom_call_target="[^"]*getrf', each.rest) and math.prod(each.shape[:-2]) > 1
        ]

    def longest_scan(self):
        return max((each.trips or 0 for each in self.instructions.values()), default=0)

    def inside(self, instruction):
        for name in self.called(instruction):
            for each in self.computations[name]:
                yield each
                yield from self.inside(each)

    def loops_over(self, points):
        """The loops that take a trip for each point, or that cut some of the points out of an array."""

        def cuts(each):
            whole = self.instructions[re.search(r"%([\w.-]+)", each.rest)[1]].shape
            return any(
                size % points == 0 and part % points for size, part in zip(whole, each.shape, strict=True)
            )

        return [
            loop.name
            for loop in self.instructions.values()
            if loop.kind == "while"
            if (loop.trips or 1) % points == 0
            or any(each.kind == "dynamic-slice" and cuts(each) for each in self.inside(loop))
        ]
