"""Each sampler has the coverage that the paper assumes of it."""

import itertools

import numpy as np
import pytest
import scipy.sparse

from sbcpn_xp import LinearModel, Method, Problem, losses, penalties, sampling, solve
from sbcpn_xp._optimality import Tolerance
from sbcpn_xp._run import Run
from sbcpn_xp._solver import setup
from sbcpn_xp.operators._sparse import SparseMatrix

from . import problems

pytestmark = pytest.mark.filterwarnings("ignore::sbcpn_xp.ConvergenceWarning")


def draw(sampler, count, penalty="l1", n=20, store=np.asarray):
    spec = problems.make(penalty=penalty, n=n)
    problem = problems.build(spec, store)
    home, _ = setup.backends(problem, None, None)
    iterate = setup.start(problem, home, home, None, Tolerance(1e-6))
    rng = np.random.default_rng(0)
    context = sampling.Context(iterate, Run(), lambda: rng)
    return [block.tolist() for block in itertools.islice(sampler.blocks(context), count)], spec


def frequencies(blocks, n=20):
    return np.bincount(np.concatenate(blocks), minlength=n) / len(blocks)


@pytest.mark.parametrize("contiguous", [False, True])
def test_uniform_includes_each_coordinate_with_probability_size_over_n(contiguous):
    blocks, _ = draw(sampling.Uniform(5, contiguous), 4000)
    np.testing.assert_allclose(frequencies(blocks), 5 / 20, atol=0.03)


def test_weighted_follows_its_probabilities():
    p = np.arange(1.0, 21) / 210
    np.testing.assert_allclose(frequencies(draw(sampling.Weighted(1, p), 6000)[0]), p, atol=0.012)
    skewed, _ = draw(sampling.Weighted(6, [1e4, *[1.0] * 19]), 2000)
    assert {len(set(block)) for block in skewed} == {6}
    np.testing.assert_allclose(frequencies(skewed), [1, *[5 / 19] * 19], atol=0.04)


@pytest.mark.parametrize("contiguous", [False, True])
def test_a_cycle_visits_each_coordinate_once_in_a_new_order(contiguous):
    blocks, _ = draw(sampling.Cyclic(6, contiguous), 12, "none")
    cycles = [list(itertools.chain(*blocks[i : i + 4])) for i in (0, 4, 8)]
    assert all(sorted(cycle) == list(range(20)) for cycle in cycles) and cycles[0] != cycles[1]
    assert all((np.diff(block) == 1).all() for block in blocks) == contiguous


@pytest.mark.parametrize("sampler", [sampling.TopK(4), sampling.WorkingSet(min_size=4)])
@pytest.mark.parametrize("penalty", ["l1", "group"])
def test_greedy_blocks_hold_their_share_of_the_residual(sampler, penalty):
    (block,), spec = draw(sampler, 1, penalty, n=60)
    # At zero these penalties' violations are the residual's group norms.
    squares = spec.violations(np.zeros(60)) ** 2
    assert squares[block].sum() >= len(block) / len(squares) * squares.sum()
    if isinstance(sampler, sampling.TopK):
        assert set(block) == set(np.argsort(-squares)[: len(block)])


def test_partitioned_top_k_is_top_k_within_a_uniform_part():
    blocks, spec = draw(sampling.PartitionedTopK(2, parts=4), 800, "ridge")
    sizes = abs(spec.gradient(np.zeros(20))[0]).reshape(4, 5)
    best = [sorted(5 * i + np.argsort(-row)[:2]) for i, row in enumerate(sizes)]
    np.testing.assert_allclose([blocks.count(block) / 800 for block in best], 0.25, atol=0.05)


SIZED = [
    sampling.Uniform(7),
    sampling.Weighted(7, np.ones(30)),
    sampling.TopK(7),
    sampling.PartitionedTopK(7, 1),
]


@pytest.mark.parametrize("sampler", SIZED)
def test_size_is_rounded_up_to_whole_groups(sampler):
    assert {len(block) for block in draw(sampler, 20, "group", n=30)[0]} == {3}


@pytest.mark.parametrize("sampler", [*SIZED, sampling.Cyclic(7, False)])
def test_a_seed_gives_the_same_blocks_on_every_backend(sampler, device):
    assert draw(sampler, 9, "labelled", 30, device.dense)[0] == draw(sampler, 9, "labelled", 30)[0]


def test_seeds_repeat_and_differ():
    problem, method = problems.build(problems.make()), Method(sampling.Uniform(4))
    first, same, other = (solve(problem, method, seed=s, max_iter=5).x for s in (1, 1, 2))
    assert np.array_equal(first, same) and not np.array_equal(first, other)


@pytest.mark.parametrize(
    "sampler", [sampling.Uniform(4), sampling.Cyclic(4), sampling.PartitionedTopK(2, 200)]
)
def test_work_is_proportional_to_the_block(sampler, monkeypatch):
    spec = problems.make("Logistic", m=2000, n=1000, density=0.005, fraction=0.3)
    problem, whole_products, lengths = problems.build(spec, scipy.sparse.csc_array), [], []

    def spy(owner, name, record):
        original = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda s, v, *a: record.append(len(v)) or original(s, v, *a)
        )

    spy(SparseMatrix, "rmatvec", whole_products)
    spy(type(problem.smooth.loss), "derivative", lengths)
    # Fewer than a cycle's blocks, also without those that are zero and optimal.
    history = solve(problem, Method(sampler), max_iter=60).history
    # Only the start and the end look at all rows.
    assert whole_products.count(2000) <= 2 and lengths.count(2000) <= 3 and np.median(lengths) < 100
    skipped = history["step_size"][1:] == 0
    assert skipped.any() or isinstance(sampler, sampling.Cyclic)
    assert not skipped.all() and not history["inner_iterations"][1:][skipped].any()


@pytest.mark.parametrize("contiguous", [True, False])
def test_cyclic_skips_blocks_that_are_zero_and_optimal(contiguous):
    b = np.r_[np.full(10, 3.0), np.full(990, 0.01)]
    A = np.eye(1000) + 0.7 * np.eye(1000, k=1)
    problem = Problem(LinearModel(A, b, losses.Squared(), reduction="sum"), penalties.GroupL2(1, 5))
    result = solve(problem, Method(sampling.Cyclic(5, contiguous)))
    assert result.n_iter < 100 and np.allclose(result.x, solve(problem).x, atol=1e-5)
