"""Evidence for small made-up studies, and what a finished dossier can be seen to hold."""

import ctypes
import io
import math
from dataclasses import replace
from functools import cache

import docx

import treesurr as ts
from tests.optional import need_module
from tests.trials import study_of
from treesurr.documents.dossier.build import Evidence
from treesurr.documents.dossier.evidence import comparison_plots
from treesurr.evaluation.calibration import observed_groups
from treesurr.evaluation.verdict import verdict_on
from treesurr.study.config import ProtocolSection

CHEAP = ts.Nuisances(
    outcome_model="linear", propensity_model="linear", surrogate_score_model="linear"
)


def evidence_on(study, *learners, **settings):
    """The evidence for the first learner's endpoint."""
    own = learners[0].fit(study)
    comparison = ts.compare(study, list(learners), n_folds=2, n_bootstrap=40, **settings)
    diagnostics = ts.diagnose(own, study, comparison=comparison, n_refits=2)
    endpoint = own.endpoint_.with_cautions(*diagnostics.cautions)
    plots = comparison_plots(comparison, diagnostics.held_out.method)
    evidence = Evidence(endpoint, study, comparison, plots, diagnostics, None, ProtocolSection())
    return replace(evidence, groups=observed_groups(endpoint.rule, study))


@cache
def usual():
    learners = ts.BoundTree(max_depth=2, nuisances=CHEAP), ts.BoundLinear(nuisances=CHEAP)
    return evidence_on(study_of(), *learners)


def around(endpoint):
    """The usual evidence with a made-up endpoint, to try its layout."""
    diagnostics = usual().diagnostics
    stability = replace(diagnostics.stability, thresholds={})
    facts = diagnostics.held_out, usual().comparison.standings, diagnostics.assumptions
    verdict = verdict_on(endpoint, *facts, diagnostics.stress, diagnostics.cautions, None)
    diagnostics = replace(diagnostics, stability=stability, verdict=verdict)
    return replace(usual(), endpoint=endpoint, diagnostics=diagnostics, groups=())


def pages(files):
    return need_module("pypdfium2").PdfDocument(files["dossier.pdf"])


def page_texts(files):
    return [" ".join(page.get_textpage().get_text_range().split()) for page in pages(files)]


def word_file(files):
    return docx.Document(io.BytesIO(files["dossier.docx"]))


def word_text(files):
    paragraphs = word_file(files).element.xpath("//w:p")
    return " ".join(paragraph.text for paragraph in paragraphs)


def both_texts(files):
    return " ".join(page_texts(files)), word_text(files)


def letters(page):
    """The size on the page and the box of every visible character."""
    raw, text = need_module("pypdfium2").raw, page.get_textpage()
    matrix = raw.FS_MATRIX()
    for index in range(text.count_chars()):
        if chr(raw.FPDFText_GetUnicode(text, index)).isspace():
            continue
        raw.FPDFText_GetMatrix(text, index, ctypes.byref(matrix))
        scale = math.sqrt(abs(matrix.a * matrix.d - matrix.b * matrix.c))
        yield raw.FPDFText_GetFontSize(text, index) * scale, text.get_charbox(index)


def check_page_rules(files, size=(612, 792)):
    for page in pages(files):
        width, height = page.get_size()
        assert (round(width), round(height)) == size
        sizes, boxes = zip(*letters(page), strict=True)
        left, bottom, right, top = zip(*boxes, strict=True)
        assert min(sizes) >= 9 - 1e-3
        # The ink of a letter such as "j" or "f" reaches a little past the room that it takes.
        assert min(left) >= (width - 468) / 2 - 3 and max(right) <= (width + 468) / 2 + 3
        assert min(bottom) >= 27 and max(top) <= height - 72 + 6
