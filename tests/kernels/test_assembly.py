"""The sweep, and the model loop that every formula runs in, compile to vector instructions."""

import platform
import re
from collections import Counter

import pytest

from lossmap.kernels import rows
from lossmap.kernels.cells.model_loop import NUMBER, model_kernel
from lossmap.kernels.models.empirical import egli_db
from lossmap.kernels.rays.march import march_kernel
from lossmap.kernels.simd.lanes import LANES, WIDE


@pytest.fixture(scope="module")
def dispatcher():
    kernel = model_kernel(egli_db, (rows.DISTANCE, NUMBER, rows.TX_HEIGHT, NUMBER), rows.TX_HEIGHT, False)
    fresh = kernel.fresh()
    fresh.compile(kernel.signature)
    return fresh


def test_all_float32_arithmetic_is_on_whole_registers(dispatcher):
    (code,) = dispatcher.inspect_llvm().values()
    operands = re.findall(r"= f(?:add|sub|mul|div) (?:[a-z]+ )*?(<\d+ x float>|float)", code)
    assert len(operands) > 20
    assert set(operands) == {f"<{WIDE} x float>"}
    assert not re.search(r"call .*@(llvm\.)?(log|log10|exp)(f|\.f32|\.v\d+f32)\(", code)


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="reads x86 assembly")
def test_the_machine_code_is_packed(dispatcher):
    (code,) = dispatcher.inspect_asm().values()
    assert len(re.findall(r"\bv?(?:add|sub|mul|div)ps\b", code)) > 20
    assert not re.findall(r"\bv?(?:add|sub|mul|div)ss\b", code)


def test_the_sweep_subtracts_and_divides_whole_registers():
    march = march_kernel(rows.DEPTHS | rows.TERRAIN | rows.HILLS)
    fresh = march.fresh()
    fresh.compile(march.signature)
    (code,) = fresh.inspect_llvm().values()
    operands = Counter(re.findall(r"= f(?:sub|div) (?:[a-z]+ )*?(<\d+ x float>|float)", code))
    assert operands[f"<{LANES} x float>"] > 50
    assert operands["float"] == 0
