import numpy as np
import pytest

from treesurr.nuisance.basis import Terms


def test_the_terms_grow_with_the_subjects_and_curve_the_surrogates_first():
    values = np.random.default_rng(0).normal(size=(900, 12))
    few, some, many = (Terms.choose(values[:n], 9, np.ones(n)) for n in (40, 51, 900))
    assert few.straight and few(values).shape[1] == 13
    assert not some.straight and some.basis.products == ((9, 9), (10, 10), (11, 11))
    assert many(values).shape[1] == 1 + 12 + 78 + 36


def test_a_large_study_gets_knots_in_the_tails():
    values = np.arange(4001.0)[:, None]
    basis = Terms.choose(values, 0, np.ones(4001)).basis
    knots = sorted(basis.centre[0] + basis.spread[0] * knot for _, knot in basis.hinges)
    assert knots == pytest.approx([200, 1000, 2000, 3000, 3800])
