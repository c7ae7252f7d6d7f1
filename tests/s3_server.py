"""An S3 server on the loopback interface, for tests."""

import logging
import os
import uuid
from contextlib import contextmanager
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
