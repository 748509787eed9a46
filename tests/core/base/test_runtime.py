import os
import subprocess
import sys

import pytest

from lti_core._base.runtime import with_compiled_loops

SETTING = "xla_cpu_small_while_loop_byte_threshold"
EVALUATE = """
import sys, warnings, lti_core as lti
assert not any(name in sys.modules for name in ("matplotlib", "arviz"))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(2):
        value = lti.log_likelihood(lti.StateSpace(0.5, 1, 1, Gamma=1), [1, 0, 0], [0.1, 1, 0.5])
print(value, sum("JAX started before" in str(warning.message) for warning in caught))
"""


def run(code, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment | variables, capture_output=True, text=True)


def test_the_users_flags_are_kept():
    assert with_compiled_loops("--a=1").startswith(f"--a=1 --xla_backend_extra_options={SETTING}=")
    merged = with_compiled_loops("--xla_backend_extra_options=b=2 --a=1")
    assert merged.count("--xla_backend_extra_options") == 1
    assert SETTING in merged and merged.endswith(",b=2 --a=1")
    own = f"--xla_backend_extra_options={SETTING}=5"
    assert with_compiled_loops(own) == own


@pytest.mark.parametrize(("before", "warned"), [("", 0), ("import jax; jax.numpy.ones(2) + 1", 1)])
def test_starting_jax_first_changes_no_number_and_warns_once(before, warned):
    value, count = run(before + EVALUATE).stdout.split()
    assert float(value) == pytest.approx(-1.5 * 1.8378770664093453 - 0.005, rel=1e-14)
    assert int(count) == warned


def test_single_precision_by_the_users_choice_is_refused_not_overridden():
    assert "64-bit mode is off" in run(EVALUATE, JAX_ENABLE_X64="0").stderr
