"""The command line: ``python -m benchmarks [PART ...]``."""

import argparse
import json
import multiprocessing
import platform
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import distributions
from pkgutil import resolve_name
from typing import Any

import jax

import lti_core  # Before the peers, which start JAX.
from benchmarks import report
from benchmarks.cases import fit_target, make_case
from benchmarks.timing import keep_to_one_core, machine

_PACKAGES = ("jax", "numpyro", "dynamax", "statsmodels", "pystan", "httpstan")


def _gradients() -> dict[str, Any]:
    from benchmarks import gradients

    # A process of its own, since JAX counts the cores when it starts.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), keep_to_one_core) as pool:
        return pool.submit(gradients.measure).result()


def _fits() -> dict[str, Any]:
    from benchmarks import drivers, fits, hard, stan_peer

    case = make_case(2, 1250)
    target, mode = fit_target(case.u, case.y)
    return {
        **fits.easy_fits(case, stan_peer.checked_run(target, mode)),
        "first": fits.first_furnace(),
        "selection": fits.selection(),
        "default_nuts": drivers.default_nuts(target, mode),
        "hard": {name: fits.slowest_fit(u, y, 2) for name, (u, y) in hard.records().items()},
    }


def _peers() -> dict[str, Any]:
    from benchmarks import hard, stan_peer

    record = lti_core.datasets.gas_furnace()
    furnace = fit_target(record.u, record.y, delay=2)
    with stan_peer.built(furnace[0]) as program:
        return {
            "build_seconds": program.build_seconds,
            "furnace_seconds": program.attempt(*furnace, 1000, 0.8, hard.LIMIT)[0],
            "hard": hard.measure(program),
        }


# By name, since a part's imports may start JAX, or need a peer that is not installed.
PARTS = {
    "gradients": "benchmarks.__main__:_gradients",
    "fits": "benchmarks.__main__:_fits",
    "peers": "benchmarks.__main__:_peers",
    "sizes": "benchmarks.fits:sizes",
    "drivers": "benchmarks.drivers:measure",
    "identify": "benchmarks.identifying:measure",
}


def main() -> None:
    """Run the chosen parts, store them under this Python's version, and rewrite the tables."""
    parser = argparse.ArgumentParser("python -m benchmarks", description="Time the library.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    jax.config.update("jax_enable_compilation_cache", False)
    python = ".".join(platform.python_version_tuple()[:2])
    # Not every part needs the peers.
    found = (package for name in _PACKAGES for package in distributions(name=name))
    versions = {"Python": python, **{package.name.lower(): package.version for package in found}}
    setting = {"format": 3, "machine": machine(), "versions": versions}
    for name in chosen:
        print(f"Timing {name} ...", flush=True)
        # The parts in one file are compared with one another, so they must share their setting.
        path = report.RESULTS / f"{name if name == 'identify' else f'python{python}'}.json"
        stored = json.loads(path.read_text()) if path.exists() else {}
        same = all(stored.get(key) == value for key, value in setting.items())
        results = (stored if same else setting) | {name: resolve_name(PARTS[name])()}
        path.write_text(json.dumps(results, indent=1) + "\n")
    print(report.write())


if __name__ == "__main__":
    main()
