"""The JAX settings that importing the package changes, its device, and hints to the compiler."""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax

# Neither name is promised to last. Without them the numbers are the same.
try:
    from jax._src.xla_bridge import backends_are_initialized
except ImportError:
    backends_are_initialized = None  # type: ignore[assignment]
try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

_OPTIONS = "--xla_backend_extra_options="
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_LOOP_SETTING = f"{_LOOP_OPTION}=1000000000"
# JAX 0.10 hands a sum of this many terms to a library, which a kernel cannot call.
LONGEST_KERNEL_SUM = 4096


def with_compiled_loops(flags: str) -> str:
    """Add to ``XLA_FLAGS`` the option that compiles a whole loop as one kernel."""
    # XLA takes a value that does not begin with a flag for the name of a file.
    names_a_file = flags.strip() and not flags.lstrip().startswith("--")
    if names_a_file or _LOOP_OPTION in flags:
        return flags
    if _OPTIONS in flags:
        return flags.replace(_OPTIONS, f"{_OPTIONS}{_LOOP_SETTING},")
    return f"{flags} {_OPTIONS}{_LOOP_SETTING}".strip()


_flags = os.environ.get("XLA_FLAGS", "")
_KNOWS_START = backends_are_initialized is not None
_TOO_LATE = _KNOWS_START and backends_are_initialized() and _LOOP_OPTION not in _flags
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


def on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Call ``function`` with the CPU as JAX's default device, unless the user has chosen one.

    A filter is a long loop of tiny steps, each of which an accelerator would launch by itself.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if jax.default_backend() == "cpu" or jax.default_device.value is not None:
            return function(*arguments)
        try:
            cpu = jax.local_devices(backend="cpu")[0]
        except RuntimeError:  # JAX_PLATFORMS leaves it out.
            return function(*arguments)
        with jax.default_device(cpu):
            return function(*arguments)

    return call


def compiles_loops_whole() -> bool:
    """Whether XLA makes one kernel of a loop that is too large for its default threshold."""
    loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x[0] < 1, lambda x: x + 1, x))
    program = loop.lower(jax.ShapeDtypeStruct((4096,), "float32")).compile().as_text()
    return "xla_cpu_small_call" in (program or "")


def wide_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """``jax.jit`` with the processor's widest vectors, if this XLA has the option to ask."""
    wide = jax.jit(function, compiler_options={"xla_cpu_prefer_vector_width": 512})
    plain = jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal wide
        try:
            return wide(*arguments)
        except jax.errors.JaxRuntimeError:
            wide = plain
            return plain(*arguments)

    return on_cpu(call)


@functools.cache
def warn_once_if_slow() -> None:
    if _TOO_LATE:
        cause, remedy = "JAX started before lti_core was imported", "Import lti_core first"
    else:
        in_time = _KNOWS_START and _LOOP_OPTION in os.getenv("XLA_FLAGS", "")
        # XLA reads its flags once, from the variable or a file, so only it knows what it got.
        if in_time or jax.default_backend() != "cpu" or compiles_loops_whole():
            return
        cause = "JAX started without the option that lti_core adds to XLA_FLAGS"
        remedy = (
            "Set XLA_FLAGS before importing lti_core, and import it before using JAX; or add "
            f"{_OPTIONS}{_LOOP_SETTING} to your own flags or their file,"
        )
    warnings.warn(
        f"{cause}, so filters and samplers run several times slower. The numbers are the same. "
        f"{remedy} to avoid this.",
        RuntimeWarning,
        stacklevel=3,
    )


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA to emit ``function`` as one CPU kernel. No LAPACK, sort or long sum may be in it."""
    compiled = jax.jit(function)
    if set_xla_metadata is None:
        return compiled

    def run(*arguments: Any) -> Any:
        return set_xla_metadata(compiled(*arguments), xla_cpu_small_call="true", inlineable="false")

    return run
