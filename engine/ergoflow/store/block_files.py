"""Saved blocks in files of their own, which the groups write and the checkpoint names."""

import re
import secrets
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ergoflow.errors import RunError
from ergoflow.sampling.block import SavedBlock
from ergoflow.store.output import BLOCKS, sync

NAME = re.compile(r"block-[0-9a-f]{16}\.npz")


class BlockFiles:
    """The folder beside an output. No name is used twice, so no checkpoint's file ever changes."""

    def __init__(self, output: Path) -> None:
        self.folder = Path(f"{output.resolve()}{BLOCKS}")

    def write(self, saved: SavedBlock) -> SavedBlock:
        """Gives the block with its file's name in place of its state."""
        path = self.folder / f"block-{secrets.token_hex(8)}.npz"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            np.savez(path, **saved.state)  # type: ignore[arg-type]
            sync(path)
        except OSError as error:
            self.remove([path.name])
            raise RunError(f"{self.folder}: cannot write: {error.strerror or error}") from None
        with suppress(OSError):  # some network file systems cannot sync a folder
            sync(self.folder)
        return replace(saved, state={}, file=path.name)

    def read(self, saved: SavedBlock) -> SavedBlock:
        """Gives the block with its state. The archive has a checksum for each array."""
        path = self.folder / saved.file
        try:
            with np.load(path) as arrays:
                return replace(saved, state=dict(arrays), file="")
        except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile) as error:
            cure = "remove it and run again, and its block will start afresh"
            raise RunError(f"{path}: it is damaged or cannot be read ({error}); {cure}") from None

    def names(self) -> set[str]:
        try:
            return set(filter(NAME.fullmatch, (path.name for path in self.folder.iterdir())))
        except OSError:
            return set()

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            with suppress(OSError):
                (self.folder / name).unlink()

    def keep_only(self, names: set[str]) -> None:
        """Clear away what killed runs have left. No group may be writing."""
        self.remove(self.names() - names)
        with suppress(OSError):
            self.folder.rmdir()
