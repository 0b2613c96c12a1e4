"""Serves chdb, the makers' embedded ClickHouse, through enough of the HTTP interface.

The password of the user `profile` is taken as that user's settings, as they would follow a SET.
"""

import base64
import contextlib
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from chdb.session import Session

# The engine stops when its last session closes.
KEPT_OPEN = Session("data")
LOCK = threading.Lock()
# These belong to the HTTP interface. The others are settings, which the engine must know.
NOT_SETTINGS = {"database", "query_id", "wait_end_of_query"}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        sql = self.rfile.read(int(self.headers["Content-Length"])).decode()
        settings = parse_qsl(urlsplit(self.path).query, keep_blank_values=True)
        assigned = [f"{key} = '{value}'" for key, value in settings if key not in NOT_SETTINGS]
        login = base64.b64decode(self.headers.get("Authorization", "").removeprefix("Basic "))
        user, _, profile = login.decode().partition(":")
        try:
            with LOCK, contextlib.closing(Session("data")) as session:
                if user == "profile":
                    session.query("SET " + profile)
                if assigned:
                    session.query("SET " + ", ".join(assigned))
                status = 200
                body = session.query(sql, "TabSeparated").bytes()
        except Exception as error:  # noqa: BLE001
            status = 500
            body = str(error).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
