"""Transactions: all or nothing, and in turn with another writer."""

import sqlite3
import threading
from contextlib import closing

import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.manage import get_manager

from aiida_csplattice.calculations.commits import few_reloads, one_commit
from support.campaigns import node_count


def other_program():
    database = get_manager().get_profile_storage().get_session().get_bind().url.database
    return closing(sqlite3.connect(database, timeout=0, check_same_thread=False))


def is_locked():
    with other_program() as other:
        try:
            other.execute("BEGIN IMMEDIATE")
        except sqlite3.OperationalError:
            return True
    return False


def test_a_block_that_fails_stores_nothing_and_frees_the_lock(aiida_profile):
    before = node_count()
    with pytest.raises(KeyError), one_commit():
        orm.Int(1).store()
        with one_commit():
            orm.Int(2).store()
        assert is_locked()
        raise KeyError
    assert not is_locked()
    assert node_count() == before


def test_a_query_that_is_left_early_frees_the_lock(aiida_profile):
    with one_commit():
        nodes = [orm.Int(number).store() for number in range(3)]
    assert nodes[0].value == 0
    next(orm.QueryBuilder().append(orm.Int).iterall())
    assert not is_locked()


def test_a_block_that_reads_first_waits_for_another_writer(aiida_profile):
    node = orm.Int(1).store()
    with other_program() as other:
        other.execute("""UPDATE db_dbnode SET extras = '{"theirs": 1}' WHERE id = ?""", [node.pk])
        threading.Timer(0.5, other.commit).start()
        with one_commit():
            node.base.extras.set("ours", node.base.extras.get("theirs") + 1)
    assert node.base.extras.all == {"theirs": 1, "ours": 2}


def test_nodes_that_stay_loaded_show_what_another_program_wrote(aiida_profile):
    def write(number):
        with other_program() as other, other:
            other.execute("UPDATE db_dbnode SET extras = json_object('theirs', ?) WHERE id = ?", [number, node.pk])

    with few_reloads():
        node = orm.Int(1).store()
        write(1)
        assert node.base.extras.get("theirs") == 1
        write(2)
        with one_commit():
            assert node.base.extras.get("theirs") == 2
        write(3)
        node.base.extras.set("ours", 4)
    assert node.base.extras.all == {"theirs": 3, "ours": 4}


def test_links_are_still_checked_within_a_block(aiida_profile):
    given, made, step = orm.Int(1).store(), orm.Int(2), orm.CalculationNode()
    with one_commit():
        step.base.links.add_incoming(given, LinkType.INPUT_CALC, "x")
        with pytest.raises(ValueError, match="already has an incoming"):
            step.base.links.add_incoming(orm.Int(3), LinkType.INPUT_CALC, "x")
        made.base.links.add_incoming(step.store(), LinkType.CREATE, "y")
        made.store()
        with pytest.raises(ValueError, match="cycle"):
            given.base.links.add_incoming(step, LinkType.CREATE, "z")
