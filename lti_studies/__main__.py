"""The command line: ``python -m lti_studies NAME --scale quick``."""

import argparse
import shlex
import sys
from pathlib import Path

from lti_studies.runner import run, tally
from lti_studies.study import NAMES, SCALES, find


def main(arguments: list[str] | None = None) -> int:
    """Run the named studies. The exit status is 1 if a fit failed, and 2 for a bad request."""
    parser = argparse.ArgumentParser(
        "python -m lti_studies", description="Run the paper's experiments. A stopped run resumes."
    )
    add = parser.add_argument
    add(
        "names", nargs="+", choices=("all", *NAMES), metavar="NAME", help=f"all, {', '.join(NAMES)}"
    )
    add("--scale", choices=SCALES, default="quick", help="default: quick")
    add("--output", type=Path, default=Path("study_results"), help="default: study_results")
    add("--restart", action="store_true", help="replace these studies' results at this scale")
    add(
        "--retry",
        nargs="*",
        metavar="ID",
        help="do only these fits; without an ID, all that failed",
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, default=1, help="local processes; default: 1")
    where.add_argument("--scheduler", metavar="ADDRESS", help="an existing Dask scheduler")
    options = vars(parser.parse_args(arguments))
    names, scale, output = (options.pop(key) for key in ("names", "scale", "output"))
    names = NAMES if "all" in names else tuple(dict.fromkeys(names))
    if options["retry"] and len(names) > 1:
        parser.error("--retry with an ID needs exactly one study")
    failed = False
    try:
        for name in names:
            table = run(find(name), scale, output, **options)
            print(f"{output / scale / name}.csv: {tally(table)}", flush=True)
            failures = table[table["status"] == "failed"]
            for key, message in zip(failures["id"], failures["error"], strict=True):
                print(f"  {shlex.quote(key)} failed: {' '.join(str(message).split())}")
            if len(failures):
                failed = True
                again = shlex.join([name, "--scale", scale, "--output", str(output), "--retry"])
                print(f"To do them again, or one of them: {parser.prog} {again} [ID]", flush=True)
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(
            "Stopped. Finished fits are stored; the same command, without --restart, resumes.",
            file=sys.stderr,
        )
        return 130
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
