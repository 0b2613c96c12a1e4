#!/usr/bin/env python3
"""Starts a two-shard ClickHouse cluster on loopback, fills it, and runs a command against it.

    tests/cluster/run.py cargo test --lib cluster::
    tests/cluster/run.py                            # prints an ATTACH, and waits for Ctrl-C

It needs Debian's clickhouse-server and openssl. A third node is there for tests to pause and stop.
If chdb is installed, a current engine is served too. Everything is removed at the end.
"""

import contextlib
import importlib.util
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROWS = 20_000_000
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_ports(count):
    with contextlib.ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [one.getsockname()[1] for one in sockets]


def ask(port, sql):
    try:
        return OPENER.open(f"http://127.0.0.1:{port}/", sql.encode()).read()
    except urllib.error.HTTPError as error:
        raise RuntimeError(f"{sql}\n{error.read().decode()}") from None


def make_certificates(folder):
    def request(name, subject, *more):
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem"]
        command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", subject]
        subprocess.run([*command, *files, *more], cwd=folder, check=True, capture_output=True)

    request("ca", "/CN=test authority")
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    request("node", "/CN=node", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    request("self-signed", "/CN=localhost")


def start(stack, command, folder, port):
    log = folder / "log"
    output = stack.enter_context(log.open("w"))
    process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
    stack.callback(process.wait)
    stack.callback(process.kill)
    for _ in range(600):
        with contextlib.suppress(OSError):
            ask(port, "SELECT 1")
            return process
        if process.poll() is not None:
            break
        time.sleep(0.05)
    sys.exit(f"{command[0]} did not start:\n{log.read_text()}")


def load(port, script, **values):
    for statement in (HERE / script).read_text().format(**values).split(";\n"):
        if statement.strip():
            ask(port, statement)


def start_cluster(stack, root):
    server = shutil.which("clickhouse-server", path=os.environ["PATH"] + ":/usr/sbin")
    if not server:
        sys.exit("clickhouse-server is missing: apt-get install clickhouse-server")
    make_certificates(root)
    ports = free_ports(10)
    http = ports[0:3]
    https = ports[3:6]
    tcp = ports[6:9]
    current = ports[9]
    nodes = []
    for node in range(3):
        folder = root / str(node)
        folder.mkdir()
        own = {"http": http[node], "https": https[node], "tcp": tcp[node], "tcps": tcp}
        own["certificate"] = "self-signed" if node == 1 else "node"
        config = (HERE / "config.xml").read_text().format(root=root, folder=folder, **own)
        (folder / "config.xml").write_text(config)
        nodes.append(start(stack, [server, "--config-file=config.xml"], folder, http[node]))
    shards = [(http[0], 0, 2, ROWS // 2), (http[1], 1, 2, ROWS // 2), (http[2], 0, 1, 1_000_000)]
    found = {
        "BALLPARK_CLUSTER": f"http://127.0.0.1:{http[0]}",
        "BALLPARK_CLUSTER_HTTPS": f"https://127.0.0.1:{https[0]}",
        "BALLPARK_CLUSTER_SELF_SIGNED": f"https://localhost:{https[1]}",
        "BALLPARK_CLUSTER_CA": str(root / "ca.pem"),
        "BALLPARK_CLUSTER_SPARE": str(nodes[2].pid),
    }
    if importlib.util.find_spec("chdb"):
        (root / "current").mkdir()
        command = [sys.executable, str(HERE / "current_engine.py"), str(current)]
        start(stack, command, root / "current", current)
        shards.append((current, 0, 1, 1_000_000))
        found["BALLPARK_CURRENT_CLICKHOUSE"] = f"http://127.0.0.1:{current}"

    def fill(port, shard, shards, rows):
        load(port, "shard.sql", shard=shard, shards=shards, rows=rows)

    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda shard: fill(*shard), shards))
    load(http[0], "distributed.sql")
    for port, *_ in shards[3:]:
        for table in ["events", "visits", "mixed", "plain", "by_id", "anonymous"]:
            ask(port, f"RENAME TABLE {table}_local TO {table}")
    return found


def main():
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with contextlib.ExitStack() as stack:
        found = start_cluster(stack, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        if sys.argv[1:]:
            return subprocess.run(sys.argv[1:], env=os.environ | found, check=False).returncode
        print(*(f"export {name}={value}" for name, value in found.items()), sep="\n")
        print(f"# ATTACH '{found['BALLPARK_CLUSTER']}' AS big (TYPE clickhouse);", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            signal.pause()
        return 0


if __name__ == "__main__":
    sys.exit(main())
