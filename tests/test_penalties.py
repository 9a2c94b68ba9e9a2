"""The contract of every penalty."""

import numpy as np
import pytest
import scipy.optimize

from sbcpn_xp import penalties
from sbcpn_xp._backend import HostBackend

from . import problems
from .oracle import Spec
from .user_parts import AbsoluteCubed

N = 10
CONVEX = [kind for kind in problems.PENALTIES if kind not in ("none", "mcp", "scad")]


def case(kind, seed=3):
    rng = np.random.default_rng(seed)
    spec = Spec(np.eye(N), 1.5 * rng.standard_normal(N), reduction="sum")
    spec.penalty, spec.settings = problems.penalty_settings(kind, 0.8, N, rng)
    return spec, problems.penalty_of(spec), rng


def test_every_penalty_is_covered():
    covered = {case(kind)[0].penalty for kind in problems.PENALTIES}
    covered |= {problems.make_joint("Squared", kind).penalty for kind in ("rows", "elastic_rows")}
    assert covered - {None} == set(penalties.__all__) - {"Penalty"}


@pytest.mark.parametrize("kind", problems.PENALTIES[1:])
def test_values_are_the_stated_ones(kind, place):
    spec, penalty, _ = case(kind)
    inside = penalty._term(HostBackend(), N).project(2 * spec.b)
    for x in (spec.b, inside):
        assert penalty.value(place.dense(x)) == pytest.approx(spec.penalty_value(x))


@pytest.mark.parametrize("kind", CONVEX)
def test_no_naive_search_beats_the_prox(kind, place):
    spec, penalty, _ = case(kind)
    x = place.host(penalty.prox(place.dense(spec.b), 1.0))
    assert spec.violations(x).max() < 1e-12

    def capped(trial):
        return min(spec.objective(trial), 1e9)

    if place.name == "numpy":
        naive = scipy.optimize.minimize(capped, x + 0.01, method="Powell", options={"maxfev": 800})
        assert spec.objective(x) <= naive.fun + 1e-12


@pytest.mark.parametrize("kind", [*CONVEX, "user's"])
def test_jacobian_matches_differences_and_has_a_root(kind, place):
    backend, (spec, penalty, rng) = place.backend(), case("l1" if kind == "user's" else kind)
    term = (AbsoluteCubed(0.8) if kind == "user's" else penalty)._term(backend, N)
    v, step = backend.asarray(spec.b), term.groups.means(backend.asarray(0.2 + rng.random(N)))
    jacobian, units = term.jacobian(v, step), backend.asarray(np.eye(N))
    matrix, h = place.host(jacobian.apply(units)), 1e-6
    for j in range(N):
        difference = term.prox(v + h * units[j, :], step) - term.prox(v - h * units[j, :], step)
        np.testing.assert_allclose(matrix[:, j], place.host(difference) / (2 * h), atol=1e-6)
    root = jacobian.root(step)
    squared = place.host(root.apply(root.apply(units)))
    np.testing.assert_allclose(squared, place.host(step) * matrix, atol=1e-12)


@pytest.mark.parametrize("kind", CONVEX)
def test_violations_and_margins_agree_with_the_oracle(kind, place):
    backend, (spec, penalty, rng) = place.backend(), case(kind)
    term, x = penalty._term(backend, N), penalty.prox(2 * rng.standard_normal(N), 1.5)
    point = backend.asarray(x), backend.asarray(x - spec.b), None
    found = place.host(term.groups.norms(term.violation(*point)))
    np.testing.assert_allclose(found, spec.violations(x).astype(float), atol=1e-12)
    assert (place.host(term.scores(*point))[found > 0] > 0).all()


@pytest.mark.parametrize("kind", CONVEX)
def test_a_block_is_whole_groups_with_their_own_penalty(kind, place):
    backend, (spec, penalty, _) = place.backend(), case(kind)
    term, v = penalty._term(backend, N), backend.asarray(spec.b)
    chosen = np.arange(term.groups.count)[::-2]
    block = term.groups.block(chosen)
    assert block.coordinates.tolist() == [j for g in chosen for j in spec.groups()[g]]
    part = term.restrict(block).prox(block.take(v), 0.7)
    np.testing.assert_allclose(place.host(part), place.host(block.take(term.prox(v, 0.7))))


@pytest.mark.parametrize("kind", ["l1", "elastic", "group", "sparse_group"])
def test_a_tiny_change_is_free_of_cancellation(kind):
    spec, penalty, rng = case(kind)
    y, term = spec.b + 1e-13 * rng.standard_normal(N), penalty._term(HostBackend(), N)
    far = spec.b + 1e5 * (y - spec.b)
    assert term.change(spec.b, y) == pytest.approx(term.change(spec.b, far) / 1e5, rel=1e-5, abs=0)


def test_small_groups_survive_beside_large_ones(place):
    backend = place.backend("float32")
    sums = backend.segment_sums(np.array([0, 0, 0, 0, 0, 1, 2, 1]), 3)
    values = backend.asarray([1e9, 1e9, 1e9, 1e9, 1e9, 1e-3, 5e-4, 1e-3])
    np.testing.assert_allclose(place.host(sums(values)), [5e9, 2e-3, 5e-4], rtol=1e-6)


def test_a_tiny_group_keeps_its_norm_beside_a_huge_one():
    x = np.array([3e14, 4e14, 3e-12, 4e-12], "float32")
    groups = penalties.GroupL2(1.0, 2)._term(HostBackend("float32"), 4).groups
    np.testing.assert_allclose(groups.norms(x), [5e14, 5e-12], rtol=1e-6)


def test_group_labels_may_be_words():
    penalty = penalties.GroupL2(1.0, ["b", "a", "b"], weights=[10.0, 1.0])
    assert penalty.value([3.0, 2.0, 4.0]) == pytest.approx(25)
