"""The manual's code runs and prints what its pages show, and its links and tables are true."""

import re

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from doctools import arguments, pages
from doctools.pages import PAGES, ROOT
from sbcpn_xp import LinearModel, Problem, SmoothFunction, losses, operators, penalties, solve

from .user_parts import Doubled

RENEW = "`make manual` writes it again. Then see that the text beside it still holds."


@pytest.mark.parametrize("page", list(filter(pages.blocks, PAGES)), ids=lambda page: page.name)
def test_code_blocks_run_and_print_what_is_shown(page, request):
    code = "".join(block.code for block in pages.blocks(page))
    if 'backend="cupy"' in code:
        request.getfixturevalue("bed_cupy")
    if "import pylops" in code:
        pytest.importorskip("pylops", exc_type=ImportError)
    outputs = []
    for block, printed, figures in pages.run(page):
        assert block.shown is None or pages.agree(block.shown, printed), f"{printed}\n{RENEW}"
        assert len(figures) == len(block.pictures) or not block.pictures
        outputs.append(printed)
    assert any(outputs)


@pytest.mark.parametrize(
    "printed",
    [
        "kept 4 of 10: bmi 5.5023, error 0.03",
        "kept 5 of 10: bmi 5.6, error 0.03",
        "kept 5 of 10: bmi -5.5023, error 0.03",
        "kept 5 of 10: bp 5.5023, error 0.03",
        "kept 5 of 10: bmi 5.5023, error 0.05",
        "kept 5 of 10: bmi 5.5023, error 0.03\nUserWarning: units",
    ],
)
def test_a_changed_output_is_noticed(printed):
    shown = "kept 5 of 10: bmi 5.5023, error 0.03"
    assert pages.agree(shown, "kept 5 of 10: bmi  5.503, error 0.04")
    assert not pages.agree(shown, printed)


def test_the_page_of_arguments_is_the_docstrings():
    assert arguments.PAGE.read_text(encoding="utf-8") == arguments.page(), RENEW


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    """Building the site checks their anchors too."""
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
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
