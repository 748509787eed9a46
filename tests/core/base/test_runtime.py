import os
import subprocess
import sys

import jax
import pytest

from lti_core._base.runtime import wide_jit, with_compiled_loops

SETTING = "xla_cpu_small_while_loop_byte_threshold"
EVALUATE = """
import sys, warnings, lti_core as lti
assert not any(name in sys.modules for name in ("matplotlib", "arviz", "numba"))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(2):
        value = lti.log_likelihood(lti.StateSpace(0.5, 1, 1, Gamma=1), [1, 0, 0], [0.1, 1, 0.5])
print(value, sum("times slower" in str(warning.message) for warning in caught))
"""
# JAX 0.12 compiles loops whole without the option, so losing it deserves no warning there.
SLOWER = int(jax.__version_info__ < (0, 12))
START = "import jax; jax.numpy.ones(2) + 1"
OVERWRITE = "import os; os.environ['XLA_FLAGS'] = '--xla_force_host_platform_device_count=2'"
WITHOUT_PRIVATE_NAMES = """
import builtins
plain = builtins.__import__
def refusing(name, scope=None, *rest, **options):
    ours = (scope or {}).get("__name__", "").startswith("lti_core")
    if ours and name.startswith(("jax._src", "jax.experimental")):
        raise ImportError(name)
    return plain(name, scope, *rest, **options)
builtins.__import__ = refusing
"""


def run(code, **variables):
    unset = ("XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment | variables, capture_output=True, text=True)


def test_the_users_flags_are_kept():
    assert with_compiled_loops("--a=1").startswith(f"--a=1 --xla_backend_extra_options={SETTING}=")
    merged = with_compiled_loops("--xla_backend_extra_options=b=2 --a=1")
    assert merged.count("--xla_backend_extra_options") == 1
    assert SETTING in merged and merged.endswith(",b=2 --a=1")
    own = f"--xla_backend_extra_options={SETTING}=5"
    assert with_compiled_loops(own) == own


def warnings_after(before, **variables):
    """How often a new Python is told that it is slow; its result must be right regardless."""
    done = run(before + EVALUATE, **variables)
    assert done.returncode == 0, done.stderr
    value, count = done.stdout.split()
    assert float(value) == pytest.approx(-1.5 * 1.8378770664093453 - 0.005, rel=1e-14)
    return int(count)


def test_the_import_makes_xla_compile_loops_whole():
    check = "from lti_core._base import runtime; assert runtime.compiles_loops_whole()"
    assert warnings_after(check) == 0


@pytest.mark.parametrize(
    ("before", "warned"),
    [
        (START, 1),
        (f"import lti_core; {OVERWRITE}", SLOWER),
        (f"import lti_core; {OVERWRITE}; {START}", SLOWER),
        (f"import lti_core; {START}; {OVERWRITE}", 0),
        (WITHOUT_PRIVATE_NAMES, 0),
        (f"{START}{WITHOUT_PRIVATE_NAMES}", SLOWER),
    ],
    ids=["started", "reset", "reset, started", "started, reset", "other JAX", "other JAX, started"],
)
def test_a_lost_option_changes_no_number_and_warns_once(before, warned):
    assert warnings_after(before) == warned


@pytest.mark.parametrize(("flags", "warned"), [("", SLOWER), (with_compiled_loops(""), 0)])
def test_a_file_of_flags_is_left_alone(tmp_path, flags, warned):
    path = tmp_path / "flags.txt"
    path.write_text(f"--xla_force_host_platform_device_count=2 {flags}")
    check = "import lti_core, jax; assert jax.device_count() == 2"
    assert warnings_after(check, XLA_FLAGS=str(path)) == warned


def test_single_precision_by_the_users_choice_is_refused_not_overridden():
    assert "64-bit mode is off" in run(EVALUATE, JAX_ENABLE_X64="0").stderr


def test_an_xla_without_the_option_of_wide_vectors_gives_the_same_numbers(monkeypatch):
    jit = jax.jit

    def with_unknown_option(function, compiler_options=None):
        return jit(function, compiler_options=compiler_options and {"xla_no_such_option": 1})

    wide = wide_jit(lambda x: x + 1)
    monkeypatch.setattr(jax, "jit", with_unknown_option)
    assert wide(1.0) == wide_jit(lambda x: x + 1)(1.0) == 2.0


def test_loops_run_on_the_cpu_beside_an_accelerator_unless_a_device_is_chosen():
    # Device 0 stands in for the accelerator, and device 1 for the CPU.
    code = """
import lti_core as lti, jax, numpy as np
from lti_core._samplers.target import Target
jax.default_backend, jax.local_devices = lambda: "gpu", lambda backend: jax.devices()[1:]
system, ones = lti.StateSpace(0.5, 1, 1, Gamma=1), np.ones((3, 1))
arrays = [lti.log_likelihood(system, ones, ones), lti.kalman_filter(system, ones, ones).means]
arrays += [Target(lti.CanonicalModel(1), [(ones, ones)]).data.u, jax.numpy.ones(1)]
with jax.default_device(jax.devices()[0]):
    arrays.append(lti.log_likelihood(system, ones, ones))
print(*(array.device.id for array in arrays))
"""
    done = run(code, XLA_FLAGS="--xla_force_host_platform_device_count=2")
    assert done.stdout.split() == ["1", "1", "1", "0", "0"], done.stderr
