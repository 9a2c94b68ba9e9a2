"""Many random problems, outside CI: ``python -m tests.campaign --count 20000``."""

import argparse
import collections
import multiprocessing
import os
import time
from types import SimpleNamespace

from .random_frames import check_frame
from .random_inverse import check_function, check_inverse, drawn
from .random_models import Case, check_model
from .random_problems import (
    Recipe,
    check,
    check_invariance,
    check_path,
    cook,
    path_recipe,
    well_posed,
)


def attempt(seed):
    recipe, start = Recipe.drawn(seed), time.perf_counter()
    try:
        result, sound = check(recipe)
        if seed % 5 == 0:
            check_invariance(recipe)
    except Exception as error:
        return recipe, f"FAILED {error!r:.200}", False, 0.0
    return recipe, result.status, sound, time.perf_counter() - start


def attempt_path(seed):
    recipe, start = path_recipe(seed), time.perf_counter()
    try:
        status = "lost" if check_path(recipe) else "converged"
    except Exception as error:
        return recipe, f"FAILED {error!r:.200}", False, 0.0
    return recipe, status, well_posed(recipe, cook(recipe)[0]), time.perf_counter() - start


def attempt_frame(seed):
    recipe, start = SimpleNamespace(seed=seed, method="default"), time.perf_counter()
    try:
        check_frame(seed)
    except Exception as error:
        return recipe, f"FAILED {error!r:.200}", False, 0.0
    return recipe, "converged", True, time.perf_counter() - start


def attempt_inverse(seed):
    """Inverse problems on operators and complex data; every third is a badly scaled function."""
    is_function, start = seed % 3 == 0, time.perf_counter()
    recipe = SimpleNamespace(seed=seed, method="default") if is_function else drawn(seed)
    try:
        result = check_function(seed) if is_function else check_inverse(recipe)
    except Exception as error:
        return recipe, f"FAILED {error!r:.200}", False, 0.0
    return recipe, result.status, True, time.perf_counter() - start


def attempt_model(seed):
    """Cross-validation on a table with a known truth."""
    case, start = Case.drawn(seed), time.perf_counter()
    recipe = SimpleNamespace(**vars(case), method="models")
    try:
        is_right, warned = check_model(seed)
    except Exception as error:
        return recipe, f"FAILED {error!r:.200}", False, 0.0
    status = ("right" if is_right else "wrong") + ("-and-warned" if warned else "")
    return recipe, status, False, time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=10**6, help="the first seed")
    parser.add_argument("--paths", action="store_true", help="paths, batched and one by one")
    parser.add_argument("--frames", action="store_true", help="estimators on raw frames")
    parser.add_argument("--inverse", action="store_true", help="operators, complex data, functions")
    parser.add_argument("--models", action="store_true", help="the models that CV chooses")
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    task = attempt_path if options.paths else attempt_frame if options.frames else attempt
    task = attempt_inverse if options.inverse else attempt_model if options.models else task
    os.environ["OMP_NUM_THREADS"] = "1"
    counts, slowest = collections.Counter(), 0.0
    seeds = range(options.first, options.first + options.count)
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        for recipe, status, sound, seconds in pool.imap_unordered(task, seeds, 10):
            judged = sound and recipe.method == "default"
            kind = "default method, well posed" if judged else "other"
            counts[kind, status.split()[0]] += 1
            slowest = max(slowest, seconds)
            if status.startswith("FAILED") or (judged and status != "converged") or seconds > 5:
                print(f"{status} {seconds:.1f}s", *vars(recipe).values(), flush=True)
    for (kind, status), count in sorted(counts.items()):
        print(f"{kind}: {status} {count}")
    print(f"slowest: {slowest:.1f} s")
    return any(status == "FAILED" for _, status in counts)


if __name__ == "__main__":
    raise SystemExit(main())
