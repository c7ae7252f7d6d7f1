"""An S3 server on the loopback interface, and a proxy that makes it misbehave."""

import logging
import os
import threading
import uuid
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock


@contextmanager
def s3_server():
    """Yield the URL of an empty bucket, and the storage options that reach it."""
    import s3fs
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        options = {"key": "dummy-key", "secret": "dummy-secret", "endpoint_url": endpoint}
        # Code that loses the options must still ask no other address.
        guards = {"AWS_EC2_METADATA_DISABLED": "true", "AWS_ENDPOINT_URL": endpoint}
        with mock.patch.dict(os.environ, guards):
            # Moto's buckets outlive its servers.
            bucket = f"test-{uuid.uuid4().hex[:12]}"
            s3fs.S3FileSystem(**options).call_s3("create_bucket", Bucket=bucket)
            yield f"s3://{bucket}", options
    finally:
        server.stop()


ERRORS = {"403": "InvalidAccessKeyId", "500": "InternalError", "503": "ServiceUnavailable"}


class _Proxy(ThreadingHTTPServer):
    """Has room for all the connections that a folder's copy opens at once."""

    request_queue_size = 64


class _Relay(BaseHTTPRequestHandler):
    """Passes a request on to the S3 server, unless it is to fail."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        length = int(self.headers.get("Content-Length", 0))
        if len(content := self.rfile.read(length)) < length:
            return  # the client has died
        fault = self.server.fault(self.command, self.path)
        if fault in ERRORS:
            status, body = int(fault), f"<Error><Code>{ERRORS[fault]}</Code></Error>".encode()
            headers = [("Content-Length", len(body))]
        else:
            sent = {name: value for name, value in self.headers.items() if name != "Expect"}
            with self.server.relaying, closing(HTTPConnection("127.0.0.1", self.server.s3)) as s3:
                s3.request(self.command, self.path, content, sent)
                reply = s3.getresponse()
                status, headers, body = reply.status, reply.getheaders(), reply.read()
        body = b"" if self.command == "HEAD" else body
        if fault == "cut" and not body:
            self.close_connection = True
            return
        self.send_response_only(status)
        for name, value in headers:
            if name != "Connection":
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)
        self.close_connection = fault == "cut"

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def handle(self):
        with suppress(ConnectionError):
            super().handle()


@contextmanager
def faulty_proxy(options):
    """Yield a proxy to the server that `options` reach. Its own `options` reach it in turn.

    Its `fault(method, path)` is asked about each request. "403", "500" and "503" refuse it, and
    "cut" carries it out and breaks off the reply. Its lock `relaying` is held during a request.
    """
    with _Proxy(("127.0.0.1", 0), _Relay) as proxy:
        proxy.s3 = int(options["endpoint_url"].rpartition(":")[2])
        proxy.fault, proxy.relaying = lambda *_: None, threading.Lock()
        proxy.options = options | {
            "endpoint_url": f"http://127.0.0.1:{proxy.server_port}",
            # Or botocore's own retries would hide nearly every fault from ours.
            "config_kwargs": {"retries": {"total_max_attempts": 1}},
        }
        threading.Thread(target=proxy.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
