"""What libraries do not promise still holds.

Tried with Python 3.11 and 3.13, Numba 0.61 and 0.68, llvmlite 0.44 and 0.50, and Dask 2025.4 and
2026.11. If a test here fails after an upgrade, mend reachstudy/internals.py.
"""

import time

import numpy as np
import pytest
from distributed import get_worker
from llvmlite import binding, ir
from numba import TypingError, config, version_info
from support import wait_until

from reachstudy import internals
from reachstudy.compiler.jit import compiled


def test_numba_counts_no_references():
    with pytest.raises((RuntimeError, TypingError), match="NRT"):
        compiled(lambda: np.zeros(1)[0])()


@pytest.mark.skipif(version_info.short < (0, 62), reason="an older Numba unrolls them regardless")
def test_short_loops_are_not_unrolled():
    def additions():
        @compiled
        def total(numbers):
            found = 0.0
            for k in range(len(numbers)):
                found += numbers[k]
            return found

        total(np.ones(3))
        return total.inspect_llvm(total.signatures[0]).count(" fadd ")

    with internals.for_short_loops(config, binding):
        rolled = additions()
    assert 0 < 2 * rolled <= additions()


def test_llvm_reads_the_volatile_accesses():
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), []), "f")
    builder = ir.IRBuilder(function.append_basic_block())
    place = builder.alloca(ir.DoubleType())
    for name in ("reread", "reread", "plain"):
        builder.store(builder.load(place, name), place)
    builder.ret_void()
    text = str(binding.parse_assembly(internals.with_volatile_accesses(str(module))))
    assert (text.count("load volatile"), text.count("store volatile")) == (2, 3)


def test_a_dask_task_learns_that_it_is_cancelled(client, tmp_path):
    def wait():
        while not internals.is_cancelled(get_worker()):
            (tmp_path / "going").touch()
            time.sleep(0.01)
        (tmp_path / "cancelled").touch()

    future = client.submit(wait)
    wait_until((tmp_path / "going").exists)
    assert not (tmp_path / "cancelled").exists()
    future.cancel()
    wait_until((tmp_path / "cancelled").exists, 20)


def test_python_lists_its_handlers():
    code = compile("try: a\nexcept E: b", "", "exec")
    first = internals.exception_table(code)[0]
    assert first.start < first.end <= first.target
