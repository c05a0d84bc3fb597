"""A method that does not suit the problem's size says so before it starts."""

import warnings

import numpy as np
import pytest
from support import Point

import sa_control as sa


@pytest.mark.parametrize(
    ("algo", "settings", "remedy"),
    [
        ("2rdsa-lex-dp", {"block": 3}, "subspace"),
        ("2spsa", {"warmup": 20}, "subspace"),
        ("1rdsa-lex-dp", {}, "Use 2rdsa-perm-dp"),
        ("1rdsa-1c", {}, "Use 2rdsa-perm-dp"),
    ],
)
def test_a_network_is_warned_about_before_any_update(algo, settings, remedy):
    with pytest.warns(sa.TuningWarning, match=f"{algo}.* 22 weights.*{remedy}"):
        tuner = sa.Tuner(Point, algo, policy="mlp:4", **settings)
    with tuner:
        assert tuner.episodes == 0 and remedy in tuner.notes[-1]


@pytest.mark.parametrize("start", [lambda *a, **k: sa.minimize(np.sum, a[1], a[0], **k), sa.optimizer])
def test_a_budget_that_holds_hardly_a_gradient_is_warned_about(start):
    with pytest.warns(sa.TuningWarning, match="400 measurements.*100 parameters.*budget is 500.*1spsa"):
        start("2spsa", np.zeros(100), budget=500)


def test_a_method_that_suits_says_nothing():
    with warnings.catch_warnings():
        warnings.simplefilter("error", sa.TuningWarning)
        for algo in ("auto", "1spsa", "2spsa", "2rdsa-lex-dp", "2rdsa-perm-dp"):
            with sa.Tuner(Point, algo, policy="mlp:4") as tuner:
                assert "22 parameters" in tuner.notes[0]
            assert len(sa.optimizer(algo, np.zeros(10), budget=2000).x) == 10
