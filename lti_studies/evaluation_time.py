"""Figure 9 (a, b): the time of one log-posterior and of one gradient, against the order."""

import functools
import time
from typing import Any

import jax
import numpy as np

import lti_core as lti
from lti_core._inference.target import Layout, Target
from lti_studies import fitting, scalability
from lti_studies.study import Job, Row, Study

_REPEATS = 9


def plan(scale: str) -> list[Job]:
    """One timing for each form, order and length."""
    return [
        Job({"form": form, "order": order, "T": T}, {"batch": 100})
        for form in scalability.FORMS
        for order in scalability.orders(scale)
        for T in scalability.LENGTHS
    ]


def fit(seed: int, form: str, order: int, T: int, batch: int) -> Row:
    """Microseconds of CPU time for what the sampler evaluates, at the true system."""
    truth, u, y = scalability.data(order, T)
    model = fitting.model_of(form, order)
    target = Target(model, [(u[:, None], y[:, None])])
    # The filter stops updating its covariance once that is steady, so the point matters.
    sites = {"Sigma_scale": np.log(0.3), "Gamma_scale": np.log(0.5)}
    if form == "canonical":
        a, b, _ = lti.to_coefficients(truth)
        sites |= {"b": b, **model.prior.locate_sites("a", a)}
    else:
        sites |= {"A": truth.A, "B": truth.B, "C": truth.C}
    points = np.zeros((batch, target.size))
    for name, place in target.places.items():
        points[:, place] = np.ravel(sites[name])
    row: Row = {"parameters": target.size}
    for name in ("value", "gradient"):
        result = _evaluate(target.layout, name, points, target.data)
        row[f"{name}_norm"] = np.linalg.norm(result[0])
        times = []
        for _ in range(_REPEATS):
            start = time.process_time()
            _evaluate(target.layout, name, points, target.data).block_until_ready()
            times.append(1e6 * (time.process_time() - start) / batch)
        row[f"{name}_us"], row[f"{name}_us_slowest"] = min(times), max(times)
    return row


@functools.partial(jax.jit, static_argnums=(0, 1))
def _evaluate(layout: Layout, name: str, points: Any, data: Any) -> Any:
    """A compiled loop, as in the sampler, so that Python's overhead is left out."""
    function = layout.potential if name == "value" else jax.grad(layout.potential)
    return jax.lax.map(lambda z: function(z, data), points)


STUDY = Study("evaluation_time", plan, fit)
