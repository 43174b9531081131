"""Compiles the kernels for real chips, with no driver. Fails on a spilled register, or a narrow access to a tensor."""

import re
import subprocess
import sys
import tempfile

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from smallbatch import _native
from smallbatch._triton import adafactor, elementwise, launch

TARGETS = [GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32), GPUTarget("hip", "gfx942", 64)]
SIGNATURE = dict(table="*i64", count="i32", width="i32", scratch="*fp32", partials="*fp64")


def kernels():
    """Each with its constants, and the 128-bit loads and stores that a thread needs for its eight elements."""
    rule = _native.Rule.adam(_native.Decay.rate(0.9), _native.Decay.rate(0.99), 1e-8, False)
    job = _native.Job(rule, _native.Shape([8], None), (0, [0, 0], 0, 0, 0, 0, 0), (0, 0, 0), 0.1, 1, 1.0)
    adam = dict(rule=elementwise.compiled_rule(_native.triton_source(job)), stored=3)
    bf16, f16 = (dict(weight_dtype=code, gradient_dtype=code, aligned=True) for code in (1, 2))
    yield elementwise.step, {**adam, **bf16}, (6, 5)
    yield elementwise.step, {**adam, **f16, "aligned": False}, (0, 0)
    yield adafactor.sum_tiles, bf16, (2, 0)
    yield adafactor.blend_means, dict(sums=True, blends=True), (0, 0)
    for factored in (True, False):
        yield adafactor.measure, dict(bf16, factored=factored), (2 if factored else 4, 0)
        yield adafactor.apply, dict(bf16, factored=factored), (2, 1) if factored else (4, 3)


def measured(compiled):
    """Its registers, its bytes of spills, and its loads and stores of 128 bits."""
    if "amdgcn" in compiled.asm:
        text = compiled.asm["amdgcn"]
        numbers = [
            int(re.search(rf"\.{key}:\s+(\d+)", text)[1]) for key in ("vgpr_count", "private_segment_fixed_size")
        ]
        return *numbers, [len(re.findall(rf"(global|buffer)_{way}_dwordx4", text)) for way in ("load", "store")]
    with tempfile.NamedTemporaryFile() as cubin:
        cubin.write(compiled.asm["cubin"])
        cubin.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin.name], text=True)
    numbers = [int(re.search(rf"{key}:(\d+)", usage)[1]) for key in ("REG", "STACK")]
    return *numbers, [len(re.findall(rf"{way}\.global\S*\.v4\.[bfu]32", compiled.asm["ptx"])) for way in ("ld", "st")]


faults = 0
for target in TARGETS:
    for kernel, constants, least in kernels():
        signature = {name: SIGNATURE.get(name, "constexpr") for name in kernel.arg_names}
        compiled = triton.compile(ASTSource(kernel, signature, constants), target, launch.options(target.warp_size))
        registers, spilled, wide = measured(compiled)
        is_right = not spilled and all(found >= needed for found, needed in zip(wide, least, strict=True))
        print(target.arch, kernel.__name__, f"{registers} registers, {spilled} spilled, {wide} wide", is_right or least)
        faults += not is_right
sys.exit(faults)
