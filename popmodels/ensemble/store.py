"""A folder of finished chunks, from which a run that was killed carries on."""

import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popmodels.formats.disk import replacing
from popmodels.model.errors import ModelError, shorten

FORMAT = 1
Columns = dict[str, NDArray[Any]]


class Store:
    """``run.json`` says which run this is and how it is cut up; ``chunk-N.npz`` holds the members from number N on."""

    def __init__(self, folder: Any, identity: Any, chunk: int) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise ModelError(f"store is the path of a folder, not {shorten(folder)}.")
        self.folder = Path(folder)
        manifest, run = self.folder / "run.json", hashlib.sha256(repr(identity).encode()).hexdigest()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if all(path.suffix == ".part" or path.name.startswith(".") for path in self.folder.iterdir()):
                text = json.dumps({"format": FORMAT, "run": run, "chunk": chunk})
                with replacing(manifest) as file:
                    file.write(text.encode())
            found = json.loads(manifest.read_text(encoding="utf-8"))
            if found["format"] == FORMAT:
                self.chunk, same = max(1, int(found["chunk"])), found["run"] == run
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ModelError(f"{self.folder} cannot serve as a store ({error}). Give a new or empty folder.") from None
        if found["format"] != FORMAT:
            raise ModelError(
                f"The store {self.folder} has format {found['format']}; this version reads format {FORMAT}."
            )
        if not same:
            raise ModelError(
                f"The store {self.folder} belongs to another run: the model, the grid or the settings differ. "
                "Repeat the original call to resume it, or give another folder."
            )

    def save(self, first: int, columns: Columns) -> None:
        """Keep a chunk: all of it, or if the process dies meanwhile, none."""
        with replacing(self.folder / f"chunk-{first}.npz") as file:
            np.savez(file, allow_pickle=False, **columns)

    def load(self, first: int, blank: Columns) -> Columns | None:
        """The chunk that fits ``blank``, or None if it is missing or damaged."""
        try:
            with (self.folder / f"chunk-{first}.npz").open("rb") as file, np.load(file) as archive:
                columns = {name: archive[name] for name in blank}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        return columns if all(columns[name].shape == blank[name].shape for name in blank) else None
