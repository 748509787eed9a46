"""A study that costs nothing. Run as a script, it hangs at the job that its arguments name."""

import os
import sys
import time
from pathlib import Path

import numpy as np

from lti_studies.runner import run
from lti_studies.study import Job, Study


def plan(scale):
    return [Job({"k": k}, {"size": 3}) for k in range(8)]


def fit(seed, k, size):
    if log := os.environ.get("TOY_LOG"):
        with Path(log).open("a") as file:
            file.write(f"{k}\n")
    if os.environ.get("TOY_HANG") == str(k):
        print("hanging", flush=True)
        time.sleep(600)
    if os.environ.get("TOY_MENDED"):
        return {"mean": 0.5}
    if k == 2:
        raise FloatingPointError('no, "never"\nconverges')
    draws = np.random.default_rng(seed).normal(size=size)
    status = "unconverged" if k == 5 else "ok"
    return {"mean": draws.mean(), "status": status, "thinned": {"x": draws}}


def deadly_fit(seed, k, size):
    return os._exit(1) if k == 3 else fit(seed, k, size)


STUDY = Study("toy", plan, fit)

if __name__ == "__main__":
    run(STUDY, "quick", sys.argv[1])
