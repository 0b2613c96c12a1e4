"""`executemany`, and transactions with and without autocommit."""

import itertools
import threading

import ballparkdb
import pyarrow as pa
import pytest

INSERT = "INSERT INTO u VALUES (?)"


@pytest.fixture
def db():
    with ballparkdb.connect() as connection:
        connection.sql("CREATE TABLE u (id BIGINT PRIMARY KEY); CREATE TABLE log (id BIGINT)")
        yield connection


def ids(connection, table="u"):
    return [one for (one,) in connection.sql(f"FROM {table} ORDER BY id")]


def logged(writer):
    for one in range(3):
        # The deadline turns what would be a hang into a failure.
        writer.sql("INSERT INTO log VALUES (?)", [one], deadline=10)
        yield [one]


@pytest.mark.parametrize("autocommit", [True, False])
@pytest.mark.parametrize("on_another", [False, True])
def test_the_rows_of_executemany_may_come_from_code_that_writes(db, autocommit, on_another):
    writer = db.connect() if on_another else db
    db.autocommit = autocommit
    assert db.executemany(INSERT, logged(writer)).rowcount == 3
    db.commit()
    assert ids(db.connect()) == ids(db.connect(), "log") == [0, 1, 2]


def test_more_rows_than_can_be_gathered_are_still_one_write():
    made = []

    def rows(count, then=lambda: None):
        for one in range(count):
            made.append(one)
            yield [str(one) + "x" * 1_000_000]
        then()

    with ballparkdb.connect(memory_limit=200_000_000) as db:
        db.sql("CREATE TABLE t (s TEXT); CREATE TABLE lengths (n BIGINT)")
        with pytest.raises(ballparkdb.LimitError):
            db.executemany("INSERT INTO t VALUES (?)", rows(1000))
        assert len(made) < 300
        insert = "INSERT INTO lengths VALUES (strlen(?))"
        with pytest.raises(ballparkdb.IntegrityError, match="would wait for ever"):
            db.executemany(insert, rows(40, lambda: db.sql("DELETE FROM t", deadline=10)))
        assert db.executemany(insert, rows(40)).rowcount == 40
        assert db.sql("SELECT (SELECT COUNT(*) FROM t), COUNT(*) FROM lengths")[0] == (0, 40)


def test_in_a_transaction_each_row_runs_before_the_next_is_asked_for(db):
    db.sql("BEGIN")
    db.executemany(INSERT, (db.sql("SELECT COUNT(*) FROM u")[0] for _ in range(3)))
    assert ids(db) == [0, 1, 2]
    with pytest.raises(ballparkdb.IntegrityError, match="would wait for ever"):
        db.executemany(INSERT, logged(db.connect()))
    db.rollback()
    assert ids(db) == []


@pytest.mark.parametrize("stop", ["interrupt", "close"])
@pytest.mark.parametrize("begin", ["SELECT 1", "BEGIN"])
def test_executemany_is_stopped_between_its_rows(db, stop, begin):
    other = db.connect()

    def rows():
        for one in itertools.islice(itertools.count(), 100):
            if one == 50:
                getattr(db, stop)()
            yield [one]

    db.sql(begin)
    with pytest.raises(ballparkdb.CancelledError):
        db.executemany(INSERT, rows())
    db.close()
    other.sql(INSERT, [-1], deadline=10)
    assert ids(other) == [-1]


@pytest.mark.parametrize("stop", ["interrupt", "close"])
def test_executemany_is_stopped_while_a_row_runs(db, stop):
    other = db.connect()
    slow = "INSERT INTO u SELECT MAX(range % 7) FROM range(?) DEADLINE 20 s"

    def rows():
        yield from [[1], [10**15]]
        threading.Timer(0.1, getattr(db, stop)).start()

    with pytest.raises((ballparkdb.CancelledError, ballparkdb.InterfaceError)):
        db.executemany(slow, rows())
    assert ids(other) == []


def test_without_autocommit_nothing_lasts_until_a_commit(tmp_path):
    with ballparkdb.connect(tmp_path / "db", autocommit=False) as db:
        reader = db.connect()
        assert not reader.autocommit
        reader.autocommit = True
        db.execute("CREATE TABLE u (id BIGINT)")
        db.commit()
        for write in [
            lambda: db.execute(INSERT, [1]),
            lambda: db.executemany(INSERT, [[1]]),
            lambda: db.prepare(INSERT).run([1]),
            lambda: db.load("u", pa.table({"id": [1]}), mode="append"),
            lambda: db.sql("BEGIN READ WRITE; INSERT INTO u VALUES (1)"),
            lambda: db.sql("COMMIT; INSERT INTO u VALUES (1)"),
        ]:
            write()
            assert (db.in_transaction, ids(db), ids(reader)) == (True, [1], [])
            db.rollback()
        db.execute(INSERT, [2])
        db.commit()
        db.execute(INSERT, [3])
        reader.close()
    assert ids(ballparkdb.connect(tmp_path / "db")) == [2]
