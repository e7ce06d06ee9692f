"""How our processes write to the database: in few commits, and on SQLite in turn with other programs.

Outside a transaction AiiDA commits after every write and then reads each node again, which is much of a round's cost.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

from aiida.manage import get_manager
from aiida.orm.nodes.links import NodeLinks
from aiida.orm.utils.links import validate_link
from aiida.storage.psql_dos.orm.utils import disable_expire_on_commit
from sqlalchemy import Connection, event

Process = TypeVar("Process")
_PATIENCE_MS = 600_000  # an export can read for minutes; after SQLite's own 5 s, a campaign would fail


@contextmanager
def one_commit() -> Iterator[None]:
    """Store all or nothing of what the block writes. It must be short, and must not let other processes run."""
    storage = get_manager().get_profile_storage()
    if storage.in_transaction:
        yield
        return
    _take_turns()
    with storage.transaction() as session, _quick_links():
        session.expire_all()  # within a transaction, AiiDA trusts what it has read before
        yield


def few_reloads() -> AbstractContextManager[Any]:
    """Keep nodes loaded across commits, in a program that is ours alone.

    Outside a transaction AiiDA reads a field that can change anew each time, and `one_commit` begins by forgetting all.
    """
    return disable_expire_on_commit(get_manager().get_profile_storage().get_session())


def in_few_commits(process: Process) -> Process:
    """Make a process class or function store its inputs in one commit, and the outputs that it creates in another."""
    cls: Any = getattr(process, "process_class", process)
    store_outputs = cls.update_outputs

    def update_outputs(self: Any) -> None:
        _take_turns()  # this is the first thing that a process does when a daemon worker has loaded it
        if outputs := self._flat_outputs().values():
            # AiiDA commits each link to a stored node, such as what a workflow returns or a job has just retrieved.
            with nullcontext() if all(node.is_stored for node in outputs) else one_commit():
                store_outputs(self)

    cls.update_outputs = update_outputs
    cls._create_and_setup_db_record = one_commit()(cls._create_and_setup_db_record)
    return process


@contextmanager
def _quick_links() -> Iterator[None]:
    """Check a link into a new node for all but a cycle. It has no descendants, and AiiDA's search for them is slow."""
    check = NodeLinks.validate_incoming

    def quick_check(self: NodeLinks, source: Any, link_type: Any, link_label: str) -> None:
        if self._node.is_stored:
            check(self, source, link_type, link_label)
        else:
            validate_link(source, self._node, link_type, link_label, backend=self._node.backend)

    NodeLinks.validate_incoming = quick_check
    try:
        yield
    finally:
        NodeLinks.validate_incoming = check


def _take_turns() -> None:
    engine = get_manager().get_profile_storage().get_session().get_bind()
    if engine.dialect.name == "sqlite" and not event.contains(engine, "before_cursor_execute", _lock_first):
        event.listen(engine, "before_cursor_execute", _lock_first)
        event.listen(engine, "after_cursor_execute", _unlock)


def _lock_first(connection: Connection, cursor: Any, statement: str, *_: Any) -> None:
    """AiiDA's transactions read before they write. SQLite fails those at once if another program is writing."""
    if statement.startswith("SAVEPOINT"):
        is_first = connection.info[f"ROLLBACK TO {statement}"] = not cursor.connection.in_transaction
        if is_first:
            cursor.execute(f"PRAGMA busy_timeout = {_PATIENCE_MS}")
            cursor.execute("BEGIN IMMEDIATE")


def _unlock(connection: Connection, cursor: Any, statement: str, *_: Any) -> None:
    """After an error, or a query that is left early, AiiDA undoes its savepoint and would keep the lock."""
    if connection.info.get(statement):
        cursor.connection.rollback()
