"""What can be shown about accelerators without one."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax import export

import flexjax as fj
from flexjax.backend import _batching, _device, _threads
from flexjax.flow import _network
from flexjax.solve import _optimize
from tests import oracle

PROBLEM = fj.Problem(fj.chain(3), fj.Normal([10, 30, 90], cv=0.3, corr=0.4), [50, 40, 45], 15, 5)

TO_THE_HOST = r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)"


@pytest.fixture
def batcher():
    """An accelerator's, with so little memory that lanes are reused."""
    _network.network.cache_clear()
    with _device.as_accelerator(memory=8 * 10**5) as device:
        yield _batching.Batcher.of(device)
    _network.network.cache_clear()


def test_a_program_traced_for_a_cpu_is_not_reused_for_an_accelerator():
    choice = jax.jit(lambda device: device.is_cpu)
    assert choice(_device.current_device())
    with _device.as_accelerator():
        assert _threads.in_threads(lambda _: bool(choice(_device.current_device())), [0]) == [False]
    assert choice(_device.current_device())


@pytest.mark.parametrize(
    ("kernel", "method"),
    [("unrolled", "gpa"), ("tables", "paper"), ("general", "gpa"), ("enumerated", "gpa")],
)
def test_the_vmapped_optimiser_exports_with_no_callback(batcher, monkeypatch, kernel, method):
    if kernel != "enumerated":
        monkeypatch.setattr(_network, "_ALWAYS_ENUMERATED", 0)
        monkeypatch.setattr(_network, "_MOST_ENUMERATED", 0)
    if kernel == "general":
        monkeypatch.setattr(_network, "_layers", lambda structure: None)
    settings = _optimize.check_settings(samples=128, method=method)
    texts = []

    def export_it(program, *arguments):
        texts.append(export.export(program, platforms=["cuda", "tpu"])(*arguments).mlir_module())
        return SimpleNamespace(memory_analysis=lambda: None)

    def stop(sized):
        raise InterruptedError

    with batcher.checking(export_it, stop), pytest.raises(InterruptedError):
        _optimize.solve_problems([PROBLEM] * 5, replace(settings, unroll=kernel == "unrolled"))
    assert len(texts) == 2  # the draws, and the solver
    text = "".join(texts)
    assert "stablehlo.while" in text
    assert not re.search(TO_THE_HOST, text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_a_host_callback_would_be_noticed():
    noisy = jax.jit(lambda x: jax.pure_callback(np.sin, x, x))
    assert re.search(TO_THE_HOST, noisy.lower(np.float32(1)).as_text())


def test_the_lockstep_path_matches_highs(batcher):
    problems = [
        PROBLEM.replace(cost=cost, demand=fj.Normal([10, 30, cost + 50], cv=0.3, corr=0.4))
        for cost in (2, 9, 15, 22, 30, 39, 60)
    ]
    seen = []
    with batcher.checking(_batching.compiled, seen.append):
        solutions = fj.optimize(problems, samples=128)
    assert 1 < seen[0].layout.lanes < len(problems) <= seen[0].layout.places
    for problem, solution in zip(problems, solutions, strict=True):
        best, _ = oracle.stage1(problem, 128)
        assert solution.converged
        assert abs(best - solution.sample_profit) <= solution.gap + 1e-9


def test_several_devices_are_used_and_named_and_no_global_setting_changes():
    script = """
import jax
before = dict(jax.config.values)
import flexjax as fj
solutions = fj.optimize([fj.Problem(fj.full(1), fj.Empirical([[k]]), 5, 1) for k in range(1, 20)])
assert all(abs(s.profit - 4 * k) < 1e-3 * k for k, s in enumerate(solutions, 1)), solutions
assert all(jax.config.values[name] == value for name, value in before.items())
print(solutions[0].device)
"""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.stdout.decode().strip() == "3 x cpu", done.stderr.decode()
