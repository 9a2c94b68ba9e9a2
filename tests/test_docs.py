"""The manual's code runs, its links lead somewhere, and its tables are true."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from sbcpn_xp import LinearModel, Problem, SmoothFunction, losses, operators, penalties, solve

from .user_parts import Doubled

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_blocks_run(page, request, capsys):
    plt.switch_backend("Agg")
    if 'backend="cupy"' in "".join(blocks(page)):
        request.getfixturevalue("bed_cupy")
    if "import pylops" in "".join(blocks(page)):
        pytest.importorskip("pylops", exc_type=ImportError)
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    assert capsys.readouterr().out


@pages
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs/reference.md").read_text()
    pinned = (ROOT / "tests/public_interface.txt").read_text().splitlines()
    names = {re.match(r"(?:[a-z]+\.)?(\w+)", line)[1] for line in pinned}
    assert [name for name in names if f"`{name}" not in reference] == []


def test_the_support_table(place):
    b = place.dense(np.array([3.0, -0.5, 1.0]))

    def model(A):
        return LinearModel(A, b, losses.Squared())

    terms = {
        "dense `A`": lambda: model(place.dense(np.eye(3))),
        "sparse `A`": lambda: model(
            place.sparse(np.eye(3)) if place.has_sparse else scipy.sparse.eye_array(3)
        ),
        "`SubsampledDCT`": lambda: model(operators.SubsampledDCT(3)),
        "SciPy `LinearOperator`": lambda: model(aslinearoperator(np.eye(3))),
        "your own `Operator`": lambda: model(Doubled(3)),
        "`SmoothFunction`": lambda: SmoothFunction(
            3, lambda x: (x - b) @ (x - b), lambda x: 2 * (x - b)
        ),
    }
    table = re.findall(
        r"^\| (.+?) \| (yes|no) \| (yes|no) \| (yes|no) \|$",
        (ROOT / "docs/backends.md").read_text(),
        re.M,
    )
    assert [row[0] for row in table] == list(terms)
    for row in table:
        if row[{"numpy": 1, "strict": 3}.get(place.name, 2)] == "yes":
            result = solve(Problem(terms[row[0]](), penalties.L1(0.1)), x0=0 * b)
            assert result.converged and place.backend().owns(result.x)
        else:
            with pytest.raises((TypeError, ValueError), match=r"NumPy|numpy"):
                solve(Problem(terms[row[0]](), penalties.L1(0.1)))
