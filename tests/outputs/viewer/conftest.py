import json
from contextlib import ExitStack
from http.client import HTTPConnection
from urllib.parse import urlencode, urlsplit

import pytest

import lossmap


class Client:
    """Asks a viewer what its page would."""

    def __init__(self, viewer):
        self.viewer, self.port = viewer, urlsplit(viewer.url).port

    def send(self, path, body=None, headers=None, **query):
        connection = HTTPConnection("127.0.0.1", self.port)
        try:
            connection.request(
                "POST" if body else "GET", path + f"?{urlencode(query)}" * bool(query), body, headers or {}
            )
            response = connection.getresponse()
            content = response.read()
        finally:
            connection.close()
        return response.status, json.loads(content) if "json" in response.getheader(
            "Content-Type", ""
        ) else content

    def get(self, path, **query):
        status, content = self.send(path, **query)
        assert status == 200, content
        return content

    def edit(self, action, **change):
        return self.get("/edit", body=json.dumps({"action": action, **change}))


@pytest.fixture
def serve():
    pytest.importorskip("tornado")
    with ExitStack() as stack:
        yield lambda *given, **options: Client(
            stack.enter_context(lossmap.view(*given, browser=False, block=False, **options))
        )
