"""Keep what its owner has added to a results file, when a run or a merge writes that file anew."""

from dataclasses import replace
from pathlib import Path

import h5py

from ergoflow.errors import InputError
from ergoflow.sampling.ledger import Ledger
from ergoflow.store.layout import lay_out, mesh_group
from ergoflow.store.reading import open_file
from ergoflow.store.tree import DIMENSION_SCALES


def keep_owners_attributes(ledger: Ledger, stored: Ledger, path: Path) -> None:
    """Give a run the attributes that were added to a file, which was read as `stored`.

    They follow a case or a mesh whose group has another name now. An added dataset is refused,
    since it would be dropped.
    """
    ours = lay_out(replace(stored, owners_attributes={}), complete=False).outline
    names = {case.key: case.name for case in ledger.settings.cases}
    moved = {f"/cases/{c.name}": f"/cases/{names[c.key]}" for c in stored.settings.cases}
    moved |= {
        mesh_group(r, len(stored.grids)): mesh_group(r, len(ledger.grids)) for r in stored.grids
    }

    def keep(name: str, member: h5py.HLObject) -> None:
        place = f"/{name}"
        if place.startswith("/checkpoint/"):
            return
        if isinstance(member, h5py.Dataset) and place not in ours.datasets:
            cause = (
                "ergoflow did not write this dataset, and would drop it; move it to another file"
            )
            raise InputError(path, place, cause)
        if added := member.attrs.keys() - {*ours.attributes.get(place, ()), *DIMENSION_SCALES}:
            old = next((group for group in moved if f"{place}/".startswith(f"{group}/")), "")
            kept = ledger.owners_attributes.setdefault(moved.get(old, "") + place[len(old) :], {})
            kept.update({key: member.attrs[key] for key in added})

    with open_file(path) as file:
        keep("", file)
        file.visititems(keep)
