"""Turn the stored timings into the tables that the book includes."""

import json
from pathlib import Path
from statistics import mean, median
from typing import Any

RESULTS = Path(__file__).with_name("results")
_GRADIENTS = {
    "order 2": "`log_likelihood`, n = 2, T = 1250",
    "order 8": "`log_likelihood`, n = 8, T = 500",
    "companion": "The log posterior of the paper's canonical model, n = 8, T = 500",
    "two by two": "`log_likelihood`, 2 inputs and 2 outputs, n = 4, T = 1000",
    "posterior": "The log posterior of `fit`, n = 2, T = 1250",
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


def _summary(run: dict[str, Any]) -> str:
    fits, stan, peers = run["fits"], run["fits"]["stan"], run["peers"]
    warm, first, selection = fits["warm"], fits["first"], fits["selection"]
    rate, theirs = warm["ess_per_second"], stan["ess_per_second"]
    start, imports, gap = (
        t["median"] for t in (first["fit"], first["imports"], fits["gap"]["seconds"])
    )
    stan_start, estimate = peers["build_seconds"] + peers["furnace_seconds"], _dynamax_ess_rate(run)
    rows = [
        [
            "A first fit of the gas furnace",
            _spread(first["fit"]),
            f"{start / imports:.2f} times as long as `import jax, numpyro, pandas, scipy.stats`; "
            f"{_number(stan_start / start)} times faster than Stan's build and run",
        ],
        [
            "A fit once compiled, n = 2, T = 1250",
            _spread(warm["seconds"]),
            f"Stan: {_spread(stan['seconds'])}",
        ],
        [
            "Its ESS/s, bulk or tail, whichever is less",
            _spread(rate, _number),
            f"{_number(rate['median'] / theirs['median'])} times Stan's; an estimated "
            f"{_number(rate['median'] / estimate)} times that of NUTS over dynamax",
        ],
        [
            "The same fit with a gap of 10 samples",
            _spread(fits["gap"]["seconds"]),
            f"{gap / warm['seconds']['median']:.1f} times the time without",
        ],
        [
            "`select_order`, 6 orders × 10 delays, T = 500",
            _time(selection["seconds"]),
            f"{selection['careful']} candidates estimated by bridge sampling",
        ],
    ]
    versions = ", ".join(f"{name} {number}" for name, number in run["versions"].items())
    setting = f"Measured on {run['machine']}, with {versions}.\n\n"
    return setting + _table(["Task", "lti_core", "In comparison"], rows) + "\n"


def _hard(run: dict[str, Any]) -> str:
    hard, ours = run["peers"]["hard"], run["fits"]["hard"]

    def cell(found: dict[str, Any]) -> str:
        if found["converged"]:
            return _time(found["seconds"])
        if "r_hat" not in found:
            return f"no run finished in {hard['limit']:g} s"
        figures = f"R-hat {found['r_hat']:.3f}, ESS {found['ess']:,}"
        figures += f", {found.get('divergences', 0)} divergences"
        return f"unconverged after {_time(found['seconds'])} ({figures})"

    rows = [[name, *map(cell, [ours[name], *hard["records"][name].values()])] for name in ours]
    return _table(["Record", "lti_core", "NumPyro's NUTS", "Stan"], rows) + "\n"


def _details(run: dict[str, Any]) -> str:
    peers, rows = ("lti_core", "dynamax", "statsmodels"), []
    for key, found in run["gradients"].items():
        times = [found.get(peer) for peer in peers]
        cells = [f"{_spread(t)}; cold {_time(t['cold'])}" if t else "" for t in times]
        lead = found["dynamax"]["median"] / found["lti_core"]["median"]
        rows.append([_GRADIENTS[key], *cells, f"{lead:.0f}"])
    return _table(["Value and gradient", *peers, "Speed-up over dynamax"], rows) + "\n"


def _convergence() -> str:
    fits = [json.loads(line) for line in (RESULTS / "convergence.jsonl").read_text().splitlines()]
    groups = {
        f"`{name}`": [f for f in fits if f["prior"] == name]
        for name in dict.fromkeys(f["prior"] for f in fits)
    }
    rows = []
    for name, group in {**groups, "All": fits}.items():
        costs = sorted(fit.get("evaluations", 0) for fit in group)
        converged = sum(fit["converged"] for fit in group)
        rows.append(
            [
                name,
                f"{converged} of {len(group)}",
                *map(_number, (costs[len(costs) // 2], costs[-1])),
            ]
        )
    return _table(["Pole prior", "Converged", "Evaluations: median", "Most"], rows)


def _identify() -> str:
    run = json.loads((RESULTS / "identify.json").read_text())
    rows = [
        [
            name.capitalize(),
            ", ".join(f"{fit['seconds']:.0f}" for fit in fits),
            f"{max(fit['r_hat'] for fit in fits):.3f}",
        ]
        for name, fits in run["identify"].items()
    ]
    table = _table(["Plant", "Seconds, on three records", "Largest R-hat"], rows)
    return f"Measured on {run['machine']}.\n\n{table}"


def _held_out() -> str:
    stored, scores, times = json.loads((RESULTS / "held_out.json").read_text()), [], []
    outputs: list[tuple[dict[str, float], float]] = []

    def spread(values: list[float]) -> str:
        middle, low, high = (f"{pick(values):.1f}" for pick in (median, min, max))
        return middle if low == high else f"{middle} ({low} to\N{NO-BREAK SPACE}{high})"

    for name, found in stored["records"].items():
        run = found["run"]
        for j, (own, *baselines) in enumerate(zip(run["outputs"], *found["rivals"], strict=True)):
            others = [[rival[key] for rival in baselines] for key in ("N4SID", "Box–Jenkins")]
            outputs.append((own, max(map(median, others))))
            label = f"{name}, output {j}" if len(run["outputs"]) > 1 else name
            ours = [f"{own[key]:.1f}" for key in ("mean", "median")]
            scores.append(
                [label, *ours, *map(spread, others), own["covered"], f"{own['chance']:.0f}"]
            )
        verdict = "warns" if run["problems"] else "no problem"
        times.append([name, f"{found['rows']:,}", run["seconds"], verdict])

    def standing(key: str) -> list[str]:
        leads = [round(own[key] - best, 1) for own, best in outputs]
        return [f"{sum(lead >= -1 for lead in leads)} of {len(leads)}", f"{median(leads):+.1f}"]

    kinds = {
        "mean": "forecast, mean",
        "median": "forecast, median",
        "from_rest": "`simulate`, mean",
    }
    standings = [[label, *standing(key)] for key, label in kinds.items()]
    covered = [own["covered"] for own, _ in outputs]
    rarest = min(own["chance"] for own, _ in outputs) / 100
    header = ["Record", "Mean", "Median", "N4SID", "Box–Jenkins", "Covered", "Chance"]
    return (
        f"{_table(header, scores)}\n"
        f"The 90 % forecast intervals cover {mean(covered):.0f} % of the held-out samples on "
        f"average, and {min(covered):.0f} % at worst. The least chance is {100 * rarest:.1f} %. "
        f"If all models were right, one of {len(outputs)} independent outputs would come as low "
        f"with a probability of {100 * (1 - (1 - rarest) ** len(outputs)):.0f} %."
        "\n\nThe next table counts the outputs on "
        "which `identify` is ahead of the better baseline, or within one point of it.\n\n"
        f"{_table(['Simulation', 'Ahead or close', 'Median lead'], standings)}\n"
        f"The runs of `identify` took these times on one core ({stored['machine']}).\n\n"
        f"{_table(['Record', 'Samples fitted', 'Seconds', 'Verdict'], times)}"
    )


def _bank() -> str:
    kinds = json.loads((RESULTS / "bank.json").read_text())["kinds"]
    header = ["Plant or input", "Withheld", "Gain missed", "Dead time missed", "Narrow", "Unstable"]

    def share(counts: dict[str, int], part: str, whole: str) -> str:
        return f"{counts[part]} of {counts[whole]}"

    rows = [
        [kind, share(own, "withheld", "records"), own["gain missed"], own["dead time missed"]]
        + [share(own, "and narrow", "determined"), share(own, "unstable loop", "controller")]
        for kind, own in kinds.items()
    ]
    total, shown = kinds["all"], kinds["all"]["records"] - kinds["all"]["withheld"]
    return (
        f"{_table(header, rows)}\n"
        f"The 90 % interval covered the gain on {total['covered']} of the {shown} records on which "
        f"it was given. Runs that reached the time limit on one core: {total['unconverged']}.\n"
    )


def _tails() -> str:
    def shares(rows: list[dict[str, float]], key: str) -> str:
        own = [100 * row[key] for row in rows if key in row]
        return f"{mean(own):.1f} (at most {max(own):.1f}; {len(own)} records)"

    body = [
        [
            f"`{name}`",
            f"{median(row['length'] for row in rows):.0f}",
            shares(rows, "gain"),
            shares(rows, "unstable"),
        ]
        for name, rows in json.loads((RESULTS / "tails.json").read_text()).items()
    ]
    return _table(["Call", "Times as long", "Gain outside, %", "Loop unstable, %"], body)


def _false_alarms(name: str, more: dict[str, str]) -> str:
    stored = json.loads((RESULTS / f"{name}.json").read_text())
    sound, faulty = stored["sound"], stored["faulty"]

    def rate(part: dict[str, Any]) -> str:
        low, high = (f"{100 * end:.1f}" for end in part["interval_95"])
        return f"{len(part['wrong'])} of {part['fits']} (95 % interval: {low} to {high} %)"

    columns = {"fits": "Fits", "warned": "Warned", "only_noted": "Only a note"}
    more = more | {"gain_far": "Gain far off", "gain_far_and_passed": "and passed"}
    texts = [
        f"- **False alarms** on sound records: {rate(sound)}.\n"
        f"- **Faulty records passed with the gain far off:** {rate(faulty)}.\n"
    ]
    for name, part, shown in (("Sound record", sound, columns), ("Fault", faulty, columns | more)):
        rows = [[kind, *map(counts.get, shown)] for kind, counts in part["kinds"].items()]
        texts.append(_table([name, *shown.values()], rows))
    return "\n".join(texts)


def _sizes(run: dict[str, Any]) -> str:
    sizes = run["sizes"]

    def quality(fit: dict[str, Any]) -> list[str]:
        return [f"{fit['r_hat']:.3f}", _number(fit["ess"])]

    lengths = [
        [f"{int(length):,}", _time(fit["seconds"]), f"{fit['peak_bytes'] / 2**30:.2f} GiB"]
        + quality(fit)
        for length, fit in sizes["lengths"].items()
    ]
    orders = [[n, _time(fit["seconds"]), *quality(fit)] for n, fit in sizes["orders"].items()]
    return (
        f"{_table(['T, at order 2', 'First fit', 'Peak memory', 'R-hat', 'ESS'], lengths)}\n"
        f"{_table(['Order, at T = 1000', 'Slowest of three seeds', 'R-hat', 'ESS'], orders)}\n"
    )


def _drivers(run: dict[str, Any]) -> str:
    fits, rows = run["drivers"], []
    hard = [min(fit["ess"] for fit in both) < 1000 for both in zip(*fits.values(), strict=True)]
    for name, group in zip(("Our warm-up", "NumPyro's kernel"), fits.values(), strict=True):
        group = [fit for fit, is_hard in zip(group, hard, strict=True) if is_hard]
        rate = median(1000 * fit["ess"] / fit["gradients"] for fit in group)
        missed = sum(fit["r_hat"] > 1.01 for fit in group)
        divergences = sum(fit["divergences"] for fit in group)
        rows.append([name, f"{rate:.1f}", f"{missed} of {len(group)}", divergences])
    header = ["NUTS", "Median ESS per 1,000 gradients", "R-hat above 1.01", "Divergences"]
    return _table(header, rows) + "\n"


def tables() -> dict[str, str]:
    """Each table by its file's name, from the Pythons that have the parts it needs."""
    stored = [json.loads(path.read_text()) for path in sorted(RESULTS.glob("python*.json"))]
    runs = [run for run in stored if {"gradients", "fits", "peers"} <= set(run)]
    return {
        "summary.md": "".join(map(_summary, runs)),
        "hard.md": "".join(map(_hard, runs)),
        "bank.md": _bank(),
        "tails.md": _tails(),
        "convergence.md": _convergence(),
        "false_alarms.md": _false_alarms("false_alarms", {"named": "Named"}),
        "false_alarms_identify.md": _false_alarms("false_alarms_identify", {"covered": "Covered"}),
        "held_out.md": _held_out(),
        "identify.md": _identify(),
        "details.md": "".join(map(_details, runs)),
        "sizes.md": "".join(_sizes(run) for run in runs if "sizes" in run),
        "drivers.md": "".join(_drivers(run) for run in runs if "drivers" in run),
    }


def write() -> str:
    """Write the tables beside the timings, and return them."""
    texts = tables()
    for name, text in texts.items():
        (RESULTS / name).write_text(text, encoding="utf-8")
    return "\n".join(texts.values())
