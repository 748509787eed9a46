"""The posterior of ``fit`` in Stan, through PyStan."""

import contextlib
import io
import multiprocessing
import os
import signal
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import httpstan.cache
import numpy as np
import stan

from benchmarks.timing import seconds
from lti_core._samplers.target import Target

_CODE = Path(__file__).with_name("innovations.stan").read_text()
_REPORTED = ("a", "b", "c", "level", "x0", "sigma")


class Program(NamedTuple):
    """The Stan program, and how long it took to build."""

    code: str
    build_seconds: float

    def attempt(
        self, target: Target, mode: np.ndarray, draws: int, accept: float, limit: float
    ) -> Any:
        """The seconds, draws and divergences of one run; ``None`` if it passes the limit."""
        context = multiprocessing.get_context("spawn")
        answers, sender = context.Pipe(duplex=False)
        arguments = sender, self.code, _data(target), mode, draws, accept
        child = context.Process(target=_attempt, args=arguments)
        child.start()
        sender.close()
        try:
            answers.recv()  # It has loaded the model.
            return answers.recv() if answers.poll(limit) else None
        finally:
            assert child.pid is not None
            os.killpg(child.pid, signal.SIGKILL)
            child.join()


def _attempt(
    sender: Any, code: str, data: Any, mode: np.ndarray, draws: int, accept: float
) -> None:
    # A group of its own, so that PyStan's workers can be stopped with it.
    os.setsid()
    multiprocessing.set_start_method("fork", force=True)
    with _quietly():
        model = stan.build(code, data=data)
        start = _start(model, mode)
        sender.send(None)
        sender.send(_sample(model, start, draws, accept))


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
        yield


def _data(target: Target) -> dict[str, Any]:
    u, y = (signal[:, 0] for signal in target.records[0])
    return {"T": len(y), "u": u, "y": y}


@contextlib.contextmanager
def built(target: Target) -> Iterator[Program]:
    """Build afresh, and delete the build afterwards."""
    # A new comment keeps PyStan from finding an earlier build.
    code = f"{_CODE}// {uuid.uuid4()}"
    with _quietly():
        elapsed, model = seconds(lambda: stan.build(code, data=_data(target)))
    try:
        yield Program(code, elapsed)
    finally:
        httpstan.cache.delete_model_directory(model.model_name)


def checked_run(target: Target, mode: np.ndarray) -> Callable[[], tuple[float, np.ndarray, int]]:
    """A default run from the mode, once the density is seen to be ours. PyStan keeps the build."""
    with _quietly():
        model, point = stan.build(_CODE, data=_data(target)), mode + 0.1
    theirs = np.r_[model.log_prob(point.tolist()), model.grad_log_prob(point.tolist())]
    np.testing.assert_allclose(-theirs, np.r_[target.value_and_gradient(point)], rtol=1e-7)
    start = _start(model, mode)
    return _quietly()(lambda: _sample(model, start))


def _start(model: Any, mode: np.ndarray) -> dict[str, Any]:
    values = iter(model.constrain_pars(mode.tolist()))
    return {
        name: [next(values) for _ in range(shape[0])] if shape else next(values)
        for name, shape in zip(model.param_names, model.dims, strict=True)
    }


def _sample(
    model: Any, start: dict[str, Any], draws: int = 1000, accept: float = 0.8
) -> tuple[float, np.ndarray, int]:
    settings = {"num_chains": 4, "num_samples": draws, "delta": accept, "init": [start] * 4}
    elapsed, fit = seconds(lambda: model.sample(**settings))
    # PyStan interleaves the chains.
    values = np.vstack([fit[name] for name in _REPORTED]).reshape(-1, draws, 4).T
    return elapsed, values, int(fit["divergent__"].sum())
