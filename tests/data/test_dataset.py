"""The append-only chain of dataset nodes."""

import pytest
from aiida import orm

from aiida_csplattice.data import dataset as module
from aiida_csplattice.data.dataset import DatasetData
from aiida_csplattice.dataset.records import Record

pytestmark = pytest.mark.usefixtures("aiida_profile")


def test_each_head_gives_its_own_branch_of_the_chain_in_a_fresh_process():
    relaxed = Record(counts={"W": 1}, purpose="search", energy=-13.0, core_hours=2.0)
    failed = Record(counts={"Nb": 1}, purpose="search", failure="crashed", core_hours=0.5)
    imported = Record(counts={"Nb": 1, "W": 3}, purpose="data", energy=-49.0)
    root = DatasetData([imported]).store()
    middle = DatasetData([relaxed], root).store()
    first, second = DatasetData([failed], middle).store(), DatasetData([relaxed], middle).store()
    module._LINKS.clear()
    assert orm.load_node(first.pk).get_records() == [imported, relaxed, failed]
    assert orm.load_node(second.pk).get_records() == [imported, relaxed, relaxed]
    assert first.base.attributes.get_many(["size", "relaxations", "failures", "core_hours"]) == [3, 2, 1, 2.5]
    assert len(first.base.attributes.get("records")) == 1


@pytest.mark.parametrize(
    ("stored", "purpose", "scale"),
    [
        ({"source": "end_member", "number": 0}, "end_member", "relaxer"),
        ({"source": "data"}, "data", "relaxer"),
        ({"source": "guide", "number": 3}, "search", "guide"),
        ({"source": "guide", "number": 4, "method": "shortlist"}, "shortlist", "guide"),
        ({"source": "guide"}, "data", "guide"),
        ({"source": "guide", "number": 5, "inherited": "uuid"}, "data", "guide"),
    ],
)
def test_a_record_of_format_2_gains_its_purpose_and_scale(stored, purpose, scale):
    record = Record.from_dict({"counts": {"W": 1}, "energy": -13.0, **stored})
    assert (record.purpose, record.scale, record.source) == (purpose, scale, stored["source"])
    assert record.competes == (scale == "relaxer")
    assert record.to_dict()["source"] == stored["source"]
    assert Record.from_dict(record.to_dict()) == record
