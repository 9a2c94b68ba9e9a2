"""Every combination of parts reaches the same optimum, or is refused with the reason."""

import itertools

import numpy as np
import pytest

from sbcpn_xp import (
    Method,
    Problem,
    SmoothFunction,
    curvature,
    methods,
    sampling,
    solve,
    steps,
    subsolvers,
)

from . import problems

N = 12
SAMPLERS = [
    sampling.WorkingSet(min_size=2), sampling.Full(), sampling.Uniform(5),
    sampling.Uniform(5, contiguous=True), sampling.Weighted(5, np.arange(2.0, N + 2)),
    sampling.Cyclic(5), sampling.Cyclic(5, contiguous=False), sampling.TopK(4),
    sampling.PartitionedTopK(3, 2),
]  # fmt: skip
CURVATURES = [
    getattr(curvature, name)() for name in curvature.__all__ if name not in ("Choice", "Rule")
]
SUBSOLVERS = [getattr(subsolvers, name)() for name in subsolvers.__all__ if "Sub" not in name]
STEPS = [getattr(steps, name)() for name in steps.__all__ if name != "Rule"]
NAMED = {name: getattr(methods, name)(*[5] * (name != "ipnm")) for name in methods.__all__}


def reaches_the_optimum(method, penalty, loss="Logistic", **more):
    spec = problems.make(loss, penalty, m=150, n=N, fraction=0.3, **more)
    problem = problems.build(spec)
    if isinstance(method.subsolver, subsolvers.CG) and penalty != "ridge":
        with pytest.raises(ValueError, match="needs a smooth penalty"):
            solve(problem, method)
        return reaches_the_optimum(method, "ridge", loss, **more)
    result = solve(problem, method, tol=1e-5)
    problems.assert_optimal(spec, result, tol=1e-5)
    assert result.objective == pytest.approx(solve(problem).objective, rel=1e-8)
    return np.testing.assert_array_less(np.diff(result.history["objective"]), 1e-14)


@pytest.mark.parametrize("penalty", ["l1", "group"])
@pytest.mark.parametrize(
    ("sampler", "step"), list(itertools.product(SAMPLERS, STEPS)), ids=lambda p: repr(p)[:24]
)
def test_samplers_with_steps(sampler, step, penalty):
    reaches_the_optimum(Method(sampler, step=step), penalty, intercept=True)


@pytest.mark.parametrize("penalty", ["l1", "group"])
@pytest.mark.parametrize(
    ("rule", "subsolver"),
    list(itertools.product(CURVATURES, SUBSOLVERS)),
    ids=lambda p: type(p).__name__,
)
def test_curvature_with_subsolvers(rule, subsolver, penalty):
    reaches_the_optimum(Method(sampling.TopK(6), rule, subsolver), penalty, intercept=True)


@pytest.mark.parametrize(
    ("rule", "step"), list(itertools.product(CURVATURES, STEPS)), ids=lambda p: type(p).__name__
)
def test_curvature_with_steps_on_a_nonconvex_loss(rule, step):
    reaches_the_optimum(
        Method(sampling.Cyclic(6), rule, step=step), "l1", "StudentT", intercept=True
    )


@pytest.mark.parametrize("penalty", ["l1", "group"])
@pytest.mark.parametrize("name", NAMED)
def test_named_methods(name, penalty):
    reaches_the_optimum(NAMED[name], penalty)


@pytest.mark.parametrize(
    ("method", "reason"),
    [
        (Method(curvature=curvature.Clipped()), "needs a LinearModel"),
        (Method(curvature=curvature.PaperStudentT()), "needs a LinearModel"),
        (Method(curvature=curvature.Zero()), "needs eta"),
        (Method(step=steps.UnitStep()), "needs lipschitz"),
        (Method(sampling.Weighted(1, [1.0, 2.0])), "one for each"),
    ],
)
def test_unfit_parts_are_refused_up_front(method, reason):
    with pytest.raises(ValueError, match=reason):
        solve(Problem(SmoothFunction(3, lambda x: x @ x, lambda x: 2 * x)), method)


@pytest.mark.parametrize(
    "method", [*NAMED.values(), Method(step=steps.AdaptiveLipschitz())], ids=[*NAMED, "3"]
)
def test_methods_on_a_nonconvex_function(method):
    method = (
        methods.rbcd(2, lipschitz=12.0) if isinstance(method.curvature, curvature.Zero) else method
    )
    f = SmoothFunction(6, lambda x: ((x**2 - 1) ** 2).sum() / 4, lambda x: x**3 - x)
    result = solve(Problem(f), method, x0=np.linspace(-0.5, 0.7, 6), atol=1e-8)
    np.testing.assert_allclose(abs(result.x), 1, atol=1e-7)


@pytest.mark.filterwarnings("ignore::sbcpn_xp.ConvergenceWarning")
def test_too_small_a_lipschitz_constant_is_reported():
    method = Method(curvature=curvature.Zero(1e-3), step=steps.UnitStep(1e-3))
    result = solve(problems.build(problems.make()), method)
    assert result.status == "line_search_failed" and "lipschitz" in result.message


@pytest.mark.parametrize("blocks", [[[0, 0]], [[N]], [[-1]], [[0.5]], [[]], []])
def test_a_users_bad_blocks_are_refused(blocks):
    class Bad(sampling.Sampler):
        def blocks(self, context):
            yield from blocks

    with pytest.raises(ValueError, match="The sampler"):
        solve(problems.build(problems.make(n=N)), Method(Bad()))
