"""The node of everything that a campaign has computed so far."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm

from aiida_csplattice.dataset.records import Record
from aiida_csplattice.errors import InputError, check_format_version

# UUID -> (UUID of the previous node, its own records). Stored nodes never change, so this cannot go stale.
_LINKS: dict[str, tuple[str | None, tuple[Record, ...]]] = {}
_MOST_LINKS = 50_000  # far more than one campaign has, and few enough for a daemon worker that lives for months


class DatasetData(orm.Data):
    """One link of an append-only chain: a batch of `records`, and the UUID of the `previous` link.

    A fit or a hull takes only the head, so the graph grows with the number of structures and not with its square.
    `size`, `relaxations`, `failures`, `core_hours`, `guide_relaxations` and `guide_core_hours` are totals over the
    chain, whose first link is `series`.
    """

    def __init__(self, records: Sequence[Record] = (), previous: "DatasetData | None" = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        before = previous.base.attributes.all if previous is not None else {}
        relaxed = [record for record in records if record.is_relaxation]
        by_guide = [record for record in records if record.is_guide_relaxation]
        added = {
            "size": len(records),
            "relaxations": len(relaxed),
            "failures": sum(record.energy is None for record in relaxed),
            "core_hours": sum(record.core_hours for record in relaxed),
            "guide_relaxations": len(by_guide),
            "guide_core_hours": sum(record.core_hours for record in by_guide),
        }
        self.base.attributes.set_many(
            {
                "format_version": 3,  # its records have a purpose and a scale
                "series": before.get("series", self.uuid),
                "previous": None if previous is None else previous.uuid,
                "records": [record.to_dict() for record in records],
                **{name: before.get(name, 0) + amount for name, amount in added.items()},
            }
        )

    @property
    def size(self) -> int:
        """The number of records in the chain."""
        return self.base.attributes.get("size")

    @property
    def relaxations(self) -> int:
        """The number of relaxations that count against the budget."""
        return self.base.attributes.get("relaxations")

    def get_records(self) -> list[Record]:
        """Return the records of the whole chain, oldest first."""
        if len(_LINKS) > _MOST_LINKS:
            _LINKS.clear()
        attributes = self.base.attributes.all
        previous, batch = _link(attributes)
        if self.is_stored:
            _LINKS[self.uuid] = previous, batch
        batches, seen = [batch], set()
        while previous is not None:
            if previous not in _LINKS:
                _load_series(attributes["series"])
            if previous not in _LINKS or previous in seen:
                raise InputError(f"Dataset {previous} is missing from this profile, or its chain is damaged.")
            seen.add(previous)
            previous, batch = _LINKS[previous]
            batches.append(batch)
        return [record for batch in reversed(batches) for record in batch]


def _link(attributes: Mapping[str, Any]) -> tuple[str | None, tuple[Record, ...]]:
    check_format_version(attributes, "dataset")
    return attributes["previous"], tuple(Record.from_dict(stored) for stored in attributes["records"])


def _load_series(series: str) -> None:
    query = orm.QueryBuilder().append(
        DatasetData, filters={"attributes.series": series}, project=["uuid", "attributes"]
    )
    _LINKS.update({uuid: _link(attributes) for uuid, attributes in query.all() if uuid not in _LINKS})
