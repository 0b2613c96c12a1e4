"""A forked child never harms its parent's database, and never hangs on it."""

import gc
import multiprocessing
import os
import signal
import threading

import ballparkdb
import pytest

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
FORK = multiprocessing.get_context("fork")
ENDLESS = "SELECT SUM(range) FROM range(1000000000000000)"


def in_child(work):
    """What `work` returns in a forked child. A child that hangs is killed, and fails the test."""
    receiver, sender = FORK.Pipe(duplex=False)
    child = FORK.Process(target=lambda: sender.send(work()))
    child.start()
    sender.close()
    child.join(30)
    child.kill()
    assert child.exitcode == 0
    return receiver.recv()


def test_an_inherited_connection_raises_and_leaves_the_file_alone(tmp_path):
    db = ballparkdb.connect(tmp_path / "db")
    db.sql("CREATE TABLE t AS FROM range(100000)")
    insert = db.prepare("INSERT INTO t VALUES (-1)")
    rows = db.sql("SELECT 7")
    watched = db.watch("ESTIMATE COUNT(*) FROM t a, t b WHERE (a.range + b.range) % 7 = 0 WITHIN 0")
    next(watched)
    before = (tmp_path / "db").read_bytes()

    def misuse():
        for use in [
            lambda: db.sql("SELECT 1"),
            lambda: db.executemany("INSERT INTO t VALUES (?)", [[-1]]),
            lambda: list(watched),
            insert.run,
            db.commit,
            db.connect,
        ]:
            with pytest.raises(ballparkdb.InterfaceError, match="fork"):
                use()
        db.interrupt()
        db.close()
        gc.collect()
        return rows.scalar()

    assert in_child(misuse) == 7
    assert (tmp_path / "db").read_bytes() == before
    watched.close()
    assert insert.run().rows_affected == 1


def test_a_child_that_only_exits_neither_damages_the_file_nor_keeps_its_lock(tmp_path):
    with ballparkdb.connect(tmp_path / "db") as db:
        db.sql("CREATE TABLE t (x INTEGER)")
    with (tmp_path / "db").open("ab") as file:
        file.write(b"a torn write")
    held = [ballparkdb.connect(tmp_path / "db")]
    may_exit = FORK.Event()
    child = FORK.Process(target=lambda: (may_exit.wait(30), held.clear()))
    child.start()
    for x in range(100):
        held[0].sql("INSERT INTO t VALUES (?)", [x])
    held.pop().close()
    ballparkdb.connect(tmp_path / "db").close()
    may_exit.set()
    child.join()
    assert ballparkdb.connect(tmp_path / "db").sql("SELECT COUNT(*) FROM t").scalar() == 100


def test_children_of_a_busy_parent_open_their_own_and_draw_their_own_numbers():
    db = ballparkdb.connect()
    db.sql("SELECT random()")
    done = threading.Event()

    def keep_busy():
        while not done.is_set():
            db.sql("SELECT SUM(range) FROM range(100000)")

    def draw():
        db.close()
        own = ballparkdb.connect()
        own.sql("CREATE TABLE t AS FROM range(100000)")
        return own.sql("SELECT random()").scalar(), own.sql(
            "ESTIMATE COUNT(*) FROM t"
        ).estimate.seed

    busy = threading.Thread(target=keep_busy)
    busy.start()
    try:
        numbers, seeds = zip(*(in_child(draw) for _ in range(10)), strict=True)
    finally:
        done.set()
        busy.join()
    assert len(set(numbers)) == len(set(seeds)) == 10


def test_ctrl_c_reaches_a_child_that_another_thread_forked():
    def interrupted():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            ballparkdb.connect().sql(ENDLESS)
        return True

    outcomes = []
    forking = threading.Thread(target=lambda: outcomes.append(in_child(interrupted)))
    forking.start()
    forking.join()
    assert outcomes == [True]


def test_children_give_clickhouse_different_query_ids():
    url = os.environ.get("BALLPARK_CLUSTER") or pytest.skip("it needs tests/cluster/run.py")

    def query_id():
        db = ballparkdb.connect()
        db.sql("ATTACH ? AS server (TYPE clickhouse)", [f"{url}/system"])
        itself = "SELECT query_id FROM server.processes WHERE contains(query, 'its own id')"
        return db.sql(itself).scalar()

    assert len({query_id(), in_child(query_id), in_child(query_id)}) == 3
