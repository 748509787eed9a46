"""Open a saved result of either kind."""

import os

from lti_core._lab.averaging.results import files as identification
from lti_core._lab.averaging.results.identification import Identification
from lti_core._lab.checks.verdict import judge_model
from lti_core._posterior import files
from lti_core._posterior.posterior import Posterior


def load(path: str | os.PathLike[str]) -> Posterior | Identification:
    """Read a file that the ``save`` of either result wrote, in this release or an earlier one.

    The verdict is the one that was saved. Nothing in the file is executed.

    Raises:
        ValueError: If the file is damaged, of another kind, or from a later release.
    """
    file = files.read(path, {kind.FORMAT: kind.VERSION for kind in (files, identification)})
    if file.header["format"] == identification.FORMAT:
        return Identification(**identification.saved_fields(file))
    fields, diagnostics = files.posterior_fields(file)
    return Posterior(**fields, judge=judge_model)._with_verdict(diagnostics)
