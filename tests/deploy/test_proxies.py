"""Proxy settings as sites have them. Each proxy here is the test's own, on loopback."""

import contextlib
import os
import socket
import threading

import httpx
import pytest

from flwr_mvu.deploy.adapter import LOOPBACK, Control, Unreachable
from flwr_mvu.deploy.coordinator import certificates
from flwr_mvu.deploy.local import LocalFederation
from flwr_mvu.deploy.node.line import Line
from flwr_mvu.deploy.processes import free_port
from flwr_mvu.deploy.proxies import for_flower, proxy_for
from tests.deploy.gateway import NODE, served

HOST = "study.example.test"
AWKWARD = "fd00::/8, [::1];10.0.0.0/8 *.corp.test,.lan,::1,<local>,host:name,bücher.test"


@pytest.fixture
def environment(monkeypatch):
    def set_to(**variables):
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            monkeypatch.delenv(name)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return set_to


@pytest.mark.parametrize(
    ("host", "no_proxy", "is_direct"),
    [
        (HOST, AWKWARD, False),
        ("10.1.2.3", AWKWARD, True),
        ("11.1.2.3", AWKWARD, False),
        ("Fed.Corp.test", AWKWARD, True),
        ("fed.lan", AWKWARD, True),
        ("fedlan", AWKWARD, False),
        (HOST, "example.test:8443", True),
        (HOST, "example.test:443", False),
        (HOST, "a,*", True),
        (LOOPBACK, "", True),
    ],
)
def test_no_proxy_is_read_as_people_write_it(environment, host, no_proxy, is_direct):
    environment(HTTPS_PROXY="proxy.test:3128", NO_PROXY=no_proxy)
    assert (proxy_for(host, 8443) is None) == is_direct


@pytest.mark.parametrize("proxy", ["socks4://me:secret@proxy.test", "http://proxy.test:port"])
def test_a_proxy_that_cannot_be_used_is_named_without_its_password(environment, proxy):
    environment(all_proxy=proxy)
    with pytest.raises(ValueError, match="ALL_PROXY names no proxy") as raised:
        proxy_for(HOST, 8443)
    assert "secret" not in str(raised.value)


def test_flowers_processes_start_and_keep_what_they_can_use(environment):
    given = {"HTTPS_PROXY": "proxy.test:3128", "all_proxy": "socks4://a.test", "no_proxy": AWKWARD}
    environment(**given)
    Control(1, None)
    with pytest.raises((httpx.InvalidURL, ValueError)):
        httpx.Client(verify=False)
    environment(**for_flower(given))
    httpx.Client(verify=False).close()
    assert os.environ["HTTPS_PROXY"] == "http://proxy.test:3128"
    assert {LOOPBACK, "10.0.0.0/8", ".lan", "::1"} <= set(os.environ["NO_PROXY"].split(","))


def greet_as_http(client):
    asked = client.recv(4096)
    client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
    return asked


def greet_as_socks(client):
    client.recv(4096)
    client.sendall(b"\x05\x00")
    asked = client.recv(4096)
    client.sendall(b"\x05\x00\x00\x01" + bytes(6))
    return asked


@contextlib.contextmanager
def proxy_to(port, greet, asked):
    """Yield the port of a proxy for one connection. Whatever is asked for, it leads to `port`."""

    def pump(source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(4096):
                sink.sendall(data)

    def serve():
        with listener.accept()[0] as client, socket.create_connection((LOOPBACK, port)) as server:
            asked.append(greet(client))
            threading.Thread(target=pump, args=(server, client), daemon=True).start()
            pump(client, server)

    with socket.create_server((LOOPBACK, 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield listener.getsockname()[1]


@pytest.mark.parametrize(
    ("scheme", "greet"),
    [("http", greet_as_http), ("socks5", greet_as_socks), ("socks", greet_as_socks)],
)
def test_a_node_signs_on_through_a_proxy(tmp_path, environment, scheme, greet):
    local, asked = LocalFederation(tmp_path, [{"mvu-epsilon": 1.0}]), []
    certificates.write_server(local.federation.certificate, local.federation.authority, HOST)
    with served(local) as gateway, proxy_to(gateway.invitation.port, greet, asked) as port:
        environment(ALL_PROXY=f"{scheme}://{LOOPBACK}:{port}", NO_PROXY=AWKWARD)
        line = Line(gateway.invitation.model_copy(update={"host": HOST}), gateway.key, "")
        line.sign_on()
        line.sign_off()
    assert line.node_id == NODE
    assert HOST.encode() in asked[0]


def test_a_proxy_that_fails_is_named_without_its_password(tmp_path, environment):
    site, port = LocalFederation(tmp_path, [{"mvu-epsilon": 1.0}]).sites[0], free_port()
    environment(HTTPS_PROXY=f"http://me:secret@{LOOPBACK}:{port}")
    with pytest.raises(Unreachable, match=f"through the proxy http://{LOOPBACK}:{port}") as raised:
        Line(site.invitation.model_copy(update={"host": HOST}), site.key(), "").sign_on()
    assert "secret" not in str(raised.value)
