"""An HTTP server on the loopback interface whose replies fail on demand."""

import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Server(ThreadingHTTPServer):
    """Has room for all the connections that a folder's copy opens at once."""

    request_queue_size = 64


class FaultyHandler(BaseHTTPRequestHandler):
    """A subclass's `answer(content)` and `error(status)` give a status, a body and headers."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        length = int(self.headers.get("Content-Length", 0))
        if len(content := self.rfile.read(length)) < length:
            return  # the client has died
        fault = self.server.fault(self.command, self.path)
        if isinstance(fault, str) and fault != "cut":
            status, body, headers = self.error(int(fault))
        else:
            with self.server.answering:
                status, body, headers = self.answer(content)
        sent = b"" if self.command == "HEAD" else body
        self.close_connection = fault == "cut"
        if fault == "cut" and not sent:
            return
        self.send_response_only(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(sent[: len(sent) // 2] if fault == "cut" else sent)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def handle(self):
        with suppress(ConnectionError):
            super().handle()


@contextmanager
def faulty_server(handler):
    """Yield a running server, whose address is its `endpoint`.

    Its `fault(method, path)` is asked about each request. A status such as "503" refuses it, and
    "cut" carries it out and breaks off the reply. Its lock `answering` is held during a request.
    """
    with _Server(("127.0.0.1", 0), handler) as server:
        server.fault, server.answering = lambda *_: None, threading.Lock()
        server.endpoint = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
