"""The node of one search's candidates."""

from typing import Any

from aiida import orm

from aiida_csplattice.search.candidates import Candidates


class CandidatesData(orm.ArrayData):
    """All candidates of one search, as plain arrays."""

    def __init__(self, candidates: Candidates | None = None, *, round: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if candidates is None:
            return
        arrays, meta = candidates.to_arrays()
        for name, array in arrays.items():
            self.set_array(name, array)
        self.base.attributes.set_many({**meta, "round": round})

    def get_candidates(self) -> Candidates:
        """Return the candidates."""
        return Candidates.from_arrays(dict(self.get_iterarrays()), self.base.attributes.all)
