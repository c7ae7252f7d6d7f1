"""Enough of Google's and Azure's protocols for gcsfs and adlfs, on the loopback interface.

Each server has one bucket, and takes files that its client sends in one piece.
"""

import json
import re
from contextlib import contextmanager
from unittest import mock
from urllib.parse import parse_qsl, quote, unquote, urlsplit
from xml.sax.saxutils import escape

from faulty_server import FaultyHandler, faulty_server

BUCKET = "bucket"


class _Store(FaultyHandler):
    """Serves the server's `files`."""

    def answer(self, content):
        url = urlsplit(self.path)
        return self.route(url.path, dict(parse_qsl(url.query)), content)

    def listing(self, query):
        """The files and the folders that a listing asks for."""
        prefix = query.get("prefix", "")
        keys = sorted(key for key in self.server.files if key.startswith(prefix))
        deeper = [key for key in keys if query.get("delimiter") and "/" in key[len(prefix) :]]
        folders = {key[: key.index("/", len(prefix)) + 1] for key in deeper}
        return [key for key in keys if key not in deeper], sorted(folders)

    def download(self, key, asked):
        content = self.server.files[key]
        if not asked:
            return 200, content, {}
        first, last = asked.removeprefix("bytes=").split("-")
        if not (part := content[int(first) : int(last or len(content)) + 1]):
            return self.error(416)
        span = f"bytes {first}-{int(first) + len(part) - 1}/{len(content)}"
        return 206, part, {"Content-Range": span}


class _Google(_Store):
    def json(self, status=200, **fields):
        return status, json.dumps(fields).encode(), {"Content-Type": "application/json"}

    def error(self, status):
        return self.json(status, error={"code": status, "message": "No."})

    def describe(self, key):
        return {"name": key, "bucket": BUCKET, "size": str(len(self.server.files[key]))}

    def route(self, path, query, content):
        bucket, *rest = map(unquote, path.partition("/v1/b/")[2].split("/"))
        files = self.server.files
        if bucket != BUCKET or (len(rest) > 1 and rest[1] not in files):
            return self.error(404)
        match self.command, rest:
            case "GET", []:
                return self.json(name=BUCKET)
            case "GET", ["o"]:
                keys, folders = self.listing(query)
                items = list(map(self.describe, keys))
                return self.json(kind="storage#objects", items=items, prefixes=folders)
            case "GET", ["o", key] if query.get("alt") == "media":
                return self.download(key, self.headers["Range"])
            case "GET", ["o", key]:
                return self.json(**self.describe(key))
            case "POST", ["o"] if query.get("uploadType") == "resumable":
                upload = f"{path}?upload={quote(json.loads(content)['name'])}"
                return 200, b"", {"Location": self.server.endpoint + upload}
            case "POST", ["o"] if "upload" in query:
                files[query["upload"]] = content
                return self.json(**self.describe(query["upload"]))
            case "DELETE", ["o"]:
                return 499, b"", {}  # the upload is cancelled
            case "POST", ["o"]:
                # The first line gives the boundary between the parts, and the kind of line end.
                form = rb"(--\S+)(\r?\n).*?\2\2(.*?)\2\1\2.*?\2\2(.*)\2\1--\s*"
                *_, description, body = re.fullmatch(form, content, re.DOTALL).groups()
                files[key := json.loads(description)["name"]] = body
                return self.json(**self.describe(key))
            case "POST", ["o", key, "rewriteTo", "b", _, "o", target]:
                files[target] = files[key]
                return self.json(done=True)
            case "DELETE", ["o", key]:
                del files[key]
                return 204, b"", {}
        return self.error(400)


class _Azure(_Store):
    def error(self, status, code=None):
        code = code or {403: "AuthenticationFailed", 404: "BlobNotFound"}.get(status, "Other")
        return status, f"<Error><Code>{code}</Code></Error>".encode(), {"x-ms-error-code": code}

    def entries(self, query):
        keys, folders = self.listing(query)
        for key in keys:
            size = f"<Content-Length>{len(self.server.files[key])}</Content-Length>"
            properties = f"<Properties>{size}<BlobType>BlockBlob</BlobType></Properties>"
            yield f"<Blob><Name>{escape(key)}</Name>{properties}</Blob>"
        for name in folders:
            yield f"<BlobPrefix><Name>{escape(name)}</Name></BlobPrefix>"

    def route(self, path, query, content):
        container, _, key = unquote(path).removeprefix("/account/").partition("/")
        files = self.server.files
        if container != BUCKET:
            return self.error(404, "ContainerNotFound")
        if query.get("comp") == "list":
            blobs = f"<Blobs>{''.join(self.entries(query))}</Blobs><NextMarker/>"
            body = f'<EnumerationResults ContainerName="{BUCKET}">{blobs}</EnumerationResults>'
            return 200, body.encode(), {"Content-Type": "application/xml"}
        if not key:
            return 200, b"", {}
        if self.command == "PUT":
            files[key] = content
            return 201, b"", {}
        if key not in files:
            return self.error(404)
        if self.command == "DELETE":
            del files[key]
            return 202, b"", {}
        status, body, headers = self.download(key, self.headers["x-ms-range"])
        return status, body, {"x-ms-blob-type": "BlockBlob", **headers}


class _DataLake(_Azure):
    """Azure with a hierarchical namespace, whose `folders` stay until they are deleted."""

    def entries(self, query):
        prefix, is_flat = query.get("prefix", ""), not query.get("delimiter")
        yield from (entry for entry in super().entries(query) if "<BlobPrefix>" not in entry)
        for name in sorted(self.server.folders):
            if name.startswith(prefix) and is_flat:
                marks = "<Properties><BlobType>BlockBlob</BlobType></Properties>"
                marks += "<Metadata><hdi_isfolder>true</hdi_isfolder></Metadata>"
                yield f"<Blob><Name>{escape(name)}</Name>{marks}</Blob>"
            elif name.startswith(prefix) and "/" not in name[len(prefix) :]:
                yield f"<BlobPrefix><Name>{escape(name)}/</Name></BlobPrefix>"

    def route(self, path, query, content):
        key = unquote(path).removeprefix(f"/account/{BUCKET}").lstrip("/")
        files, folders = self.server.files, self.server.folders
        if self.command == "PUT":
            folders.update(key[:end] for end, letter in enumerate(key) if letter == "/")
        if key not in folders:
            return super().route(path, query, content)
        if self.command != "DELETE":
            return 200, b"", {"x-ms-blob-type": "BlockBlob", "x-ms-meta-hdi_isfolder": "true"}
        if any(name.startswith(f"{key}/") for name in (*files, *folders)):
            return self.error(409, "DirectoryIsNotEmpty")
        folders.remove(key)
        return 202, b"", {}


@contextmanager
def cloud_server(protocol, is_data_lake=False):
    """Yield a `faulty_server` for "gs" or "az". Its `options` reach it, and no other address."""
    handler = _DataLake if is_data_lake else {"gs": _Google, "az": _Azure}[protocol]
    with faulty_server(handler) as server:
        server.files, server.folders = {}, set()
        account = f"AccountName=account;AccountKey=c2VjcmV0;BlobEndpoint={server.endpoint}/account"
        server.options = {
            "gs": {"token": "anon", "project": "project", "endpoint_url": server.endpoint},
            "az": {"connection_string": account},
        }[protocol]
        # Code that loses the options must still ask no other address.
        names = {"gs": ["gs", "gcs"], "az": ["az", "abfs"]}[protocol]
        with mock.patch.dict("fsspec.config.conf", dict.fromkeys(names, server.options)):
            yield server
