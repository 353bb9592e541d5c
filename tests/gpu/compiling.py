"""Compile every kernel for a compute capability, with no card, and print its shared memory.

python -m tests.gpu.compiling 8.6 fp16 384
"""

import json
import sys

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from spark_ccl.gpu import graph, kernels

SCAN = {"images": "fp16", "squares": "fp32", "centers": "fp16", "prices": "fp32"}
TILES = dict.fromkeys(("order", "bounds", "owners", "tile_ends"), "i64")


def pointers(values):
    """For each kernel, the types of the tensors that are not float64."""
    work = "fp64" if values == "fp64" else "fp32"
    return {
        "make_images": {"values": values, "images": "fp16", "squares": "fp32", "errors": "fp32"},
        "full_scan": SCAN | {"labels": "i32", "runners": "fp32"},
        "pooled_scan": SCAN | {"keys": "fp32"},
        "measure": {"values": values, "which": "i64", "labels": "i32"},
        "graph_scan": TILES
        | {"values": values, "factors": work, "centers": work}
        | dict.fromkeys(("graph", "labels", "seconds"), "i32")
        | dict.fromkeys(("hartigan_factors", "margins"), "fp32"),
        "add_up": TILES | {"values": values},
    }


def compiled(name, capability, values, d):
    kernel, types = getattr(kernels, name), pointers(values)[name]
    known = {"D": d, "P": -(-d // 64) * 64, "C": graph.WIDTH} | kernels.shape_for(name, capability)
    signature, aligned = {}, {}
    for param in kernel.params:
        if param.is_constexpr:
            signature[param.name] = "constexpr"
        elif param.do_not_specialize:
            signature[param.name] = "i32"
        else:
            signature[param.name] = "*" + types.get(param.name, "fp64")
            aligned[(param.num,)] = [["tt.divisibility", 16]]
    constants = {name: value for name, value in known.items() if name in signature}
    options = {name: value for name, value in known.items() if name.startswith("num_")}
    target = GPUTarget("cuda", 10 * capability[0] + capability[1], 32)
    return triton.compile(ASTSource(kernel, signature, constants, aligned), target, options)


if __name__ == "__main__":
    capability, values, d = tuple(map(int, sys.argv[1].split("."))), sys.argv[2], int(sys.argv[3])
    every = [name for name, each in vars(kernels).items() if isinstance(each, triton.JITFunction)]
    print(
        json.dumps({name: compiled(name, capability, values, d).metadata.shared for name in every})
    )
