"""What the processor offers, and the LLVM back end that targets it."""

import functools
from typing import Any

import torch

try:
    from llvmlite import binding as llvm
    from llvmlite import ir as ir
except (ImportError, OSError):
    llvm = ir = None

AVAILABLE: bool = llvm is not None  # without it, every caller takes torch's path


def _features() -> dict[str, bool]:
    """The host's, or those of an AVX2 processor if ATEN_CPU_CAPABILITY holds torch to that."""
    try:
        features = dict(llvm.get_host_cpu_features()) if AVAILABLE else {}
    except RuntimeError:  # LLVM cannot tell on every platform
        return {}
    if torch.backends.cpu.get_cpu_capability() == "AVX512":
        return features
    return {name: has and not name.startswith(("avx512", "avx10", "avxvnni")) for name, has in features.items()}


_FEATURES = _features()
VECTOR_BYTES = 64 if _FEATURES.get("avx512bw") else 32
HAS_PAIRED_PRODUCTS = _FEATURES.get("avx2", False)  # of 16-bit integers, twice as many at a time as of floats


@functools.cache
def _engine() -> tuple[Any, Any]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ",".join(("+" if has else "-") + name for name, has in _FEATURES.items())
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(llvm.get_host_cpu_name(), features, opt=2, jit=True)
    return machine, llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


def machine_code(module: Any, name: str) -> int:
    """The address of the module's function `name`. The code is vectorised already, so a few passes are enough."""
    machine, engine = _engine()
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    parsed = llvm.parse_assembly(str(module))
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.run(parsed, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2)))
    engine.add_module(parsed)
    engine.finalize_object()
    return int(engine.get_function_address(name))
