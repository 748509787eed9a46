"""Turn the stored timings into the tables that the book includes."""

import json
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).with_name("results")
_GRADIENTS = {
    "order 2": ("`log_likelihood`, n = 2, T = 1250", 50, 200),
    "order 8": ("`log_likelihood`, n = 8, T = 500", 20, 60),
    "two by two": ("`log_likelihood`, 2 inputs and 2 outputs, n = 4, T = 1000", 10, 50),
    "posterior": ("The log posterior of `fit`, n = 2, T = 1250", 200, 1000),
}


def _number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _time(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{_number(seconds * scale)}\N{NO-BREAK SPACE}{unit}"


def _spread(spread: dict[str, float], show: Any = _time) -> str:
    return f"{show(spread['median'])} ({show(spread['low'])} to {show(spread['high'])})"


def _table(header: list[str], rows: list[list[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def _dynamax_ess_rate(run: dict[str, Any]) -> float:
    counts, cores = run["fits"]["default_nuts"], min(4, int(run["machine"].split()[-2]))
    gradient = run["gradients"]["posterior"]["dynamax"]["median"]
    return counts["ess"] / (counts["gradients"] * gradient / cores)


def _ratios(run: dict[str, Any]) -> list[tuple[str, int, int, float]]:
    fits, stan, rows = run["fits"], run["stan"], []
    for key, (label, must, aim) in _GRADIENTS.items():
        times = run["gradients"][key]
        ratio = times["dynamax"]["median"] / times["lti_core"]["median"]
        rows.append((f"{label}, against dynamax", must, aim, ratio))
    rate = fits["warm"]["ess_per_second"]["median"]
    in_sampler = stan["sampler_gradient"]
    gradient = in_sampler["stan"]["median"] / in_sampler["lti_core"]["median"]
    first = stan["first_seconds"] / fits["first"]["seconds"]
    return [
        *rows,
        ("The same inside the sampler, against Stan", 3, 20, gradient),
        (
            "ESS/s of `fit`, against default NUTS over dynamax (estimated)",
            100,
            500,
            rate / _dynamax_ess_rate(run),
        ),
        ("ESS/s of `fit`, against Stan", 10, 50, rate / stan["ess_per_second"]["median"]),
        ("A first `fit`, against Stan's build and sample", 3, 10, first),
    ]


def _summary(runs: list[dict[str, Any]]) -> str:
    rows = []
    for same in zip(*map(_ratios, runs), strict=True):
        label, must, aim, _ = same[0]
        marks = [
            f"{_number(ratio)}×{' (short)' if ratio < must else ' ✓' if ratio >= aim else ''}"
            for *_, ratio in same
        ]
        rows.append([label, f"{must}×", f"{aim}×", *marks])
    names = [f"Python {run['versions']['Python']}" for run in runs]
    return _table(["How many times faster", "Must", "Aim", *names], rows)


def _details(run: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {number}" for name, number in run["versions"].items())
    peers, fits, stan = ("lti_core", "dynamax", "statsmodels"), run["fits"], run["stan"]
    gradients = []
    for key, (label, *_) in _GRADIENTS.items():
        times = [run["gradients"][key].get(peer) for peer in peers]
        cells = [f"{_spread(t)}; cold {_time(t['cold'])}" if t else "" for t in times]
        gradients.append([label, *cells])
    warm, counts = fits["warm"], fits["default_nuts"]
    estimate = f"{_number(_dynamax_ess_rate(run))}, from {counts['gradients']:,} gradients"
    rows = [
        ["A gradient in the sampler", *map(_spread, stan["sampler_gradient"].values()), ""],
        ["A warm fit", *(_spread(r["seconds"]) for r in (warm, stan)), ""],
        [
            "Smallest ESS/s",
            *(_spread(r["ess_per_second"], _number) for r in (warm, stan)),
            estimate,
        ],
        ["A first fit", _time(fits["first"]["seconds"]), _time(stan["first_seconds"]), ""],
    ]
    return (
        f"**{versions}**, on {run['machine']}.\n\n"
        f"{_table(['Value and gradient', *peers], gradients)}\n"
        f"{_table(['n = 2, T = 1250', 'lti_core', 'Stan', 'NUTS over dynamax'], rows)}\n"
    )


def _sizes(run: dict[str, Any]) -> str:
    sizes = run["sizes"]

    def quality(fit: dict[str, Any]) -> list[str]:
        return [f"{fit['r_hat']:.3f}", _number(fit["ess"])]

    lengths = [
        [f"{int(length):,}", _time(fit["seconds"]), f"{fit['peak_bytes'] / 2**30:.2f} GiB"]
        + quality(fit)
        for length, fit in {1250: run["fits"]["first"], **sizes["lengths"]}.items()
    ]
    ratio = sizes["two by two"]["seconds"]["median"] / sizes["orders"]["4"]["seconds"]["median"]
    label = f"4, with 2 inputs and 2 outputs ({ratio:.1f} times the time of one of each)"
    orders = [
        [order, _time(fit["cold"]), _time(fit["seconds"]["median"]), *quality(fit)]
        for order, fit in {**sizes["orders"], label: sizes["two by two"]}.items()
    ]
    return (
        f"One run each, on Python {run['versions']['Python']}.\n\n"
        f"{_table(['T, at order 2', 'First fit', 'Peak memory', 'R-hat', 'ESS'], lengths)}\n"
        f"{_table(['Order, at T = 1000', 'Compiling', 'Warm fit', 'R-hat', 'ESS'], orders)}\n"
    )


def tables() -> dict[str, str]:
    """Each table by its file's name, from the Pythons that have the parts it needs."""
    stored = [json.loads(path.read_text()) for path in sorted(RESULTS.glob("python*.json"))]
    runs = [run for run in stored if {"gradients", "fits", "stan"} <= set(run)]
    return {
        "summary.md": _summary(runs),
        "details.md": "".join(map(_details, runs)),
        "sizes.md": "".join(_sizes(run) for run in runs if "sizes" in run),
    }


def write() -> str:
    """Write the tables beside the timings, and return them."""
    texts = tables()
    for name, text in texts.items():
        (RESULTS / name).write_text(text, encoding="utf-8")
    return "\n".join(texts.values())
