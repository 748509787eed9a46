"""The table of the prior: its laws against SciPy's, and that the code reads every number in it."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lti_core._lab.averaging import prior
from lti_core._lab.averaging.family import Family
from lti_core._lab.averaging.results.draws import AT_FIRST, AT_ZERO, UNKNOWN_STATE

ROWS = 200
TABLE = prior.prior_for(ROWS)


def test_a_law_of_two_quantiles_is_log_uniform_or_uniform():
    p = np.linspace(0, 1, 11)
    assert_allclose(prior.Law({0: 0.1, 1: 30}).at(p), stats.loguniform(0.1, 30).ppf(p))
    assert_allclose(prior.Law({0: -1, 1: 3}, False).cdf(4 * p - 1), p)


def test_every_entry_has_a_name_of_its_own_that_the_code_uses():
    names = [name for rows in prior.table(ROWS).values() for name, _, _ in rows]
    code = "".join(path.read_text("utf-8") for path in Path(prior.__file__).parent.glob("*.py"))
    code = re.sub(r"# fmt: off.*# fmt: on", "", code, flags=re.DOTALL)
    unused = [n for n in names if f'"{n}"' not in code and f'"{n[2:-1]}"' not in code]
    assert len(names) == len(TABLE) and unused == []


def test_draws_from_the_family_follow_the_table():
    family = Family(ROWS, [None], range(11), range(5), [AT_FIRST, AT_ZERO, UNKNOWN_STATE])
    values = family.values(*family.draw(20_000, np.random.default_rng(0)))
    delays = values["delay"][values["delay"] > 0]
    shares = {
        "P(no delay)": values["delay"][:, 0] == 0,
        "P(whole delay)": delays % 1 == 0,
        "P(ramp)": values["ramp"] > 0,
        "P(unmodelled dynamics)": values["unmodelled"].any(axis=1),
        "P(unknown initial state)": values["start"] == UNKNOWN_STATE,
        "P(rest at zero input)": values["start"] == AT_ZERO,
    }
    for name, happens in shares.items():
        # Four standard errors; whole delays fall a little short, as the density falls in a sample.
        assert happens.mean() == pytest.approx(TABLE[name], abs=0.03 if "whole" in name else 0.015)
    assert delays.max() == TABLE["longest delay"]
    for name, sizes in (("plant size", values["size"]), ("ramp size", values["ramp"])):
        assert stats.kstest(sizes[sizes > 0], TABLE[name].cdf).pvalue > 1e-3
