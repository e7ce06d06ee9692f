"""The node of a parent lattice."""

from typing import Any

from aiida import orm

from aiida_csplattice.lattice.parent import Lattice


class LatticeData(orm.Data):
    """A parent lattice, held in the attributes `name`, `cell`, `positions`, `allowed` and `elements`.

    `estimated` says that its size is a guess, which the relaxed end members are to replace.
    """

    def __init__(self, lattice: Lattice | None = None, *, estimated: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if lattice is not None:
            self.base.attributes.set_many(
                {**lattice.to_dict(), "elements": list(lattice.elements), "estimated": estimated}
            )

    def get_lattice(self) -> Lattice:
        """Return the lattice."""
        return Lattice.from_dict(self.base.attributes.all)
