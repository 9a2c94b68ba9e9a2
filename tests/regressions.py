"""Random problems that once failed, stored whole so that the generator is free to change.

``python -m tests.regressions SEED`` stores one more; with ``--path``, that of a path.
"""

import argparse
import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .joint_oracle import Outputs, Survival
from .oracle import Spec
from .random_problems import Recipe, cook, path_recipe

ARCHIVE = Path(__file__).with_suffix(".zip")
KINDS = {kind.__name__: kind for kind in (Spec, Outputs, Survival)}


@dataclass(frozen=True)
class Stored(Recipe):
    """The other fields say how it is solved. Of the inputs, only the start may be dropped."""

    name: str = ""

    def inputs(self):
        saved = _read(self.name)
        return KINDS[saved["kind"]](**saved["spec"]), None if self.start == "zero" else saved["x0"]


def stored(name):
    return Stored(**_read(name)["recipe"], name=str(name))


def _read(name):
    with zipfile.ZipFile(ARCHIVE) as archive:

        def restored(entry):
            return np.load(io.BytesIO(archive.read(entry["npy"]))) if "npy" in entry else entry

        return json.loads(archive.read(f"{name}.json"), object_hook=restored)


def store(name, recipe):
    spec, x0 = cook(recipe)
    with zipfile.ZipFile(ARCHIVE, "a", zipfile.ZIP_LZMA) as archive:

        def reference(array):
            entry = f"{name}-{len(archive.namelist())}.npy"
            with archive.open(entry, "w") as file:
                np.save(file, array)
            return {"npy": entry}

        whole = {"recipe": vars(recipe), "kind": type(spec).__name__, "spec": vars(spec), "x0": x0}
        archive.writestr(f"{name}.json", json.dumps(whole, default=reference))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="+")
    parser.add_argument("--path", action="store_true")
    options = parser.parse_args()
    for seed in options.seeds:
        recipe = path_recipe(seed) if options.path else Recipe.drawn(seed)
        store(f"path {seed}" if options.path else seed, recipe)
