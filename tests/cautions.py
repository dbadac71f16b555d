"""Assert a caution by its code and facts. Its wording is left to a few snapshots."""

from contextlib import contextmanager

import pytest

from treesurr.errors import TreesurrWarning, collecting
from treesurr.report.findings import catalogue


def codes(findings):
    return [finding.code for finding in findings]


def codes_told_by(function, /, *arguments, **keywords):
    with collecting() as findings:
        function(*arguments, **keywords)
    return set(codes(findings))


def with_code(findings, code):
    """The findings that have this code. A misspelled code fails, so that `not` proves something."""
    assert code in catalogue(), f"no finding has the code {code}"
    return [finding for finding in findings if finding.code == code]


def found(findings, code, /, **facts):
    """The first finding with this code and these facts, which may be `pytest.approx`."""
    findings = list(findings)
    for finding in with_code(findings, code):
        if {name: finding.facts[name] for name in facts} == facts:
            return finding
    pytest.fail(f"no {code} with {facts} among {[(each.code, each.facts) for each in findings]}")


@contextmanager
def warns(code, /, **facts):
    """The block must warn of this finding. Afterwards the list holds all that it warned of."""
    findings = []
    with pytest.warns(TreesurrWarning) as told:
        yield findings
    findings += [each.message.args[0] for each in told if each.category is TreesurrWarning]
    found(findings, code, **facts)
