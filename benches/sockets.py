"""Many websockets, each bound to a subscription of its own, and the time from a write to their hearing of it."""

import json
import resource
import selectors
import socket
import time
from http.client import HTTPConnection
from typing import Any
from urllib.parse import urlsplit

BACKPORT = "http://hl7.org/fhir/uv/subscriptions-backport/StructureDefinition/backport"
TOPIC = "http://ndh.org/topic/location-create-or-delete"
WRITES = 100


class Caller:
    def __init__(self, site: str, token: str) -> None:
        self.host = urlsplit(site).netloc
        self.token = token
        self.connection = HTTPConnection(self.host)

    def send(self, method: str, path: str, body: dict[str, Any] | None = None) -> None:
        headers = {"Authorization": f"Bearer {self.token}"}
        self.connection.request(
            method, f"/fhir/{path}", json.dumps(body).encode() if body else None, headers
        )

    def answer(self) -> Any:
        response = self.connection.getresponse()
        text = response.read()
        assert response.status < 300, text
        return text and json.loads(text)

    def bind(self, subscription: str, has_handshake: bool) -> socket.socket:
        """A client of a few lines, since a library would take more of the two cores than the server does."""
        link = socket.create_connection((self.connection.host, self.connection.port), timeout=30)
        head = [
            "GET /fhir/websocket HTTP/1.1",
            f"Host: {self.host}",
            f"Authorization: Bearer {self.token}",
            "Connection: Upgrade",
        ]
        head += [
            "Upgrade: websocket",
            "Sec-WebSocket-Version: 13",
            "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==",
            "",
            "",
        ]
        link.sendall("\r\n".join(head).encode())
        assert b" 101 " in link.recv(4096)
        text = f"bind {subscription}".encode()
        link.sendall(bytes([0x81, 0x80 | len(text), 0, 0, 0, 0]) + text)
        heard = b""
        while (b"handshake" if has_handshake else b"bound") not in heard:
            heard += link.recv(65536)
        link.setblocking(False)
        return link


def delays(site: str, tokens: list[str], count: int, is_topic: bool) -> list[float]:
    """The seconds from sending each write to each socket's notification, sorted. No two filters are the same."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    (operator, subscriber) = (Caller(site, token) for token in tokens)
    selector = selectors.DefaultSelector()
    found = []
    for number in range(count):
        search = f"Location?address-state=WV,X{number}"
        wanted = {
            "resourceType": "Subscription",
            "status": "requested",
            "reason": "speed",
            "criteria": search,
            "channel": {"type": "websocket"},
        }
        if is_topic:
            wanted |= {
                "criteria": TOPIC,
                "_criteria": {
                    "extension": [{"url": f"{BACKPORT}-filter-criteria", "valueString": search}]
                },
            }
        subscriber.send("POST", "Subscription", wanted)
        link = subscriber.bind(subscriber.answer()["id"], is_topic)
        selector.register(link, selectors.EVENT_READ, link)
    for _ in range(WRITES):
        waiting = {key.data for key in selector.get_map().values()}
        started = time.monotonic()
        operator.send("POST", "Location", {"resourceType": "Location", "address": {"state": "WV"}})
        while waiting:
            ready = selector.select(30)
            assert ready, f"{len(waiting)} sockets heard nothing"
            for key, _ in ready:
                if (b"event-notification" if is_topic else b"ping ") in key.data.recv(65536):
                    waiting.remove(key.data)
                    found.append(time.monotonic() - started)
        operator.answer()
    return sorted(found)
