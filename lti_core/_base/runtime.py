"""The three JAX settings that importing the package changes, and one compiler hint."""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax

# JAX has no public way to ask whether its back end has read XLA_FLAGS yet.
from jax._src.xla_bridge import backends_are_initialized
from jax.experimental.xla_metadata import set_xla_metadata

_OPTIONS = "--xla_backend_extra_options="
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_LOOP_SETTING = f"{_LOOP_OPTION}=1000000000"
# JAX 0.10 hands a sum of this many terms to a library, which a kernel cannot call.
LONGEST_KERNEL_SUM = 4096


def with_compiled_loops(flags: str) -> str:
    """Add to ``XLA_FLAGS`` the option that compiles a whole loop as one kernel."""
    if _LOOP_OPTION in flags:
        return flags
    if _OPTIONS in flags:
        return flags.replace(_OPTIONS, f"{_OPTIONS}{_LOOP_SETTING},")
    return f"{flags} {_OPTIONS}{_LOOP_SETTING}".strip()


_flags = os.environ.get("XLA_FLAGS", "")
_TOO_LATE = backends_are_initialized() and _LOOP_OPTION not in _flags
if not _TOO_LATE:
    os.environ["XLA_FLAGS"] = with_compiled_loops(_flags)
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
# Handing a call to another thread takes about as long as a gradient does.
if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def require_float64() -> None:
    """Refuse to compute in single precision, which is silently wrong for slow poles."""
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "lti_core computes in float64, but JAX's 64-bit mode is off: "
            "unset JAX_ENABLE_X64, or call jax.config.update('jax_enable_x64', True)."
        )


@functools.cache
def warn_once_if_slow() -> None:
    """Tell the user when JAX started before the loop option could be set."""
    if _TOO_LATE:
        warnings.warn(
            "JAX started before lti_core was imported, so filters and samplers run several "
            "times slower. The numbers are the same. Import lti_core first to avoid this.",
            RuntimeWarning,
            stacklevel=3,
        )


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA to emit ``function`` as one CPU kernel. No LAPACK, sort or long sum may be in it."""
    compiled = jax.jit(function)

    def run(*arguments: Any) -> Any:
        return set_xla_metadata(compiled(*arguments), xla_cpu_small_call="true", inlineable="false")

    return run
