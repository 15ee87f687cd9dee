"""A real S3 server and a web server on loopback, which log each request and fail on demand."""

import logging
import os
import threading
import uuid
from dataclasses import dataclass, field
from pathlib import Path

import boto3
import pytest
from moto.server import create_backend_app
from werkzeug.serving import make_server
from werkzeug.utils import send_file
from werkzeug.wrappers import Request, Response

DENIED = "<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"


@dataclass
class Server:
    """`url` is a bucket, and `web` serves `folder`. Whatever `refuse(request)` picks gets a 403."""

    endpoint: str
    folder: Path
    bucket: str = field(default_factory=lambda: f"b{uuid.uuid4().hex}")
    log: list = field(default_factory=list)  # method, path and bytes sent
    refuse: object = None
    absent: int = 404
    ranges: bool = True

    def __post_init__(self):
        self.url, self.web = f"s3://{self.bucket}", f"{self.endpoint}/web"
        self.options = {"key": "dummy", "secret": "dummy", "endpoint_url": self.endpoint}

    def put(self, key, content):
        """Write as another process would, unknown to s3fs."""
        self.client.put_object(Bucket=self.bucket, Key=key, Body=content)

    def upload(self, name):
        root = self.folder / name
        for path in filter(Path.is_file, [root, *root.rglob("*")]):
            self.put(str(path.relative_to(self.folder)), path.read_bytes())
        return f"{self.url}/{name}"

    def objects(self):
        listed = self.client.list_objects_v2(Bucket=self.bucket)
        return {item["Key"] for item in listed.get("Contents", [])}

    def answer(self, request, s3):
        if self.refuse and self.refuse(request):
            request.get_data()
            return Response(DENIED, 403)
        if not request.path.startswith("/web/"):
            response = Response.from_app(s3, request.environ)
        elif (path := self.folder / request.path.removeprefix("/web/")).is_file():
            response = send_file(path, request.environ, conditional=self.ranges)
        else:
            response = Response(status=404)
        is_object = request.method in ("GET", "HEAD") and not request.args
        if response.status_code == 404 and is_object and self.absent == 403:
            return Response(DENIED, 403)
        return response


@pytest.fixture(scope="session")
def listener():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    s3 = create_backend_app("s3")

    def app(environ, start):
        request, server = Request(environ), listener.current
        response = server.answer(request, s3)
        sent = 0 if request.method == "HEAD" else response.content_length or 0
        server.log.append((request.method, request.path, sent))
        return response(environ, start)

    listener = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True).start()
    endpoint = f"http://127.0.0.1:{listener.port}"
    settings = {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, value)
        yield listener, endpoint, boto3.client("s3", endpoint_url=endpoint)
    listener.shutdown()


@pytest.fixture
def server(listener, tmp_path, monkeypatch):
    monkeypatch.setattr("daskgraph.storage.retry.RETRY_DELAYS", (0.01,) * 2)
    http, endpoint, client = listener
    server = http.current = Server(endpoint, tmp_path)
    server.client = client
    client.create_bucket(Bucket=server.bucket)
    return server
