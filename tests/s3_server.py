"""An S3 server on the loopback interface, and a proxy that makes it misbehave."""

import logging
import os
import uuid
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from unittest import mock

from faulty_server import FaultyHandler, faulty_server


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


ERRORS = {403: "InvalidAccessKeyId", 500: "InternalError", 503: "ServiceUnavailable"}


class _Relay(FaultyHandler):
    """Passes a request on to the S3 server."""

    def error(self, status):
        return status, f"<Error><Code>{ERRORS[status]}</Code></Error>".encode(), {}

    def answer(self, content):
        sent = {name: value for name, value in self.headers.items() if name != "Expect"}
        with closing(HTTPConnection("127.0.0.1", self.server.s3)) as s3:
            s3.request(self.command, self.path, content, sent)
            reply = s3.getresponse()
            headers = {name: value for name, value in reply.getheaders() if name != "Connection"}
            return reply.status, reply.read(), headers


@contextmanager
def faulty_proxy(options):
    """Yield a `faulty_server` before the one that `options` reach. Its own `options` reach it."""
    with faulty_server(_Relay) as proxy:
        proxy.s3 = int(options["endpoint_url"].rpartition(":")[2])
        proxy.options = options | {
            "endpoint_url": proxy.endpoint,
            # Or botocore's own retries would hide nearly every fault from ours.
            "config_kwargs": {"retries": {"total_max_attempts": 1}},
        }
        yield proxy
