"""Tests access control. The rules for non-loopback addresses are tested without any socket."""

import base64
import http.client
from contextlib import closing

import pytest
import websocket

from lutloom import InputError
from lutloom.live.serve.access import AccessPolicy, Address
from support.serving import HOST, serve_in_thread

TOKEN = "correct-horse"
NETWORK_ADDRESSES = [
    "0.0.0.0:80",
    "[::]:80",
    "192.0.2.7:80",
    "cart.example:80",
    "127.0.0.1.example:80",
]


def test_the_host_defaults_to_loopback():
    assert Address.from_option("81") == Address.from_option("localhost:81") == ("127.0.0.1", 81)
    assert str(AccessPolicy(Address.from_option("[::1]:81")).address) == "[::1]:81"


@pytest.mark.parametrize("text", ["", ":80", "http", "host:", "::1", "70000", "-1", "[::1]"])
def test_an_invalid_address_is_rejected(text):
    with pytest.raises(InputError, match="--listen"):
        Address.from_option(text)


@pytest.mark.parametrize("text", NETWORK_ADDRESSES)
def test_any_other_address_needs_a_token_or_a_choice(text):
    address = Address.from_option(text)
    with pytest.raises(InputError, match=r"(?s)--token.*--no-token"):
        AccessPolicy(address)
    assert AccessPolicy(address, no_token=True).is_authorized({}, {}, {})
    assert not AccessPolicy(address, TOKEN).is_authorized({}, {}, {})


@pytest.mark.parametrize("options", [["0.0.0.0:0"], ["0.0.0.0:0", "--token", ""]])
def test_the_command_rejects_options_before_it_listens(cli, monkeypatch, store, options):
    monkeypatch.delenv("LUTLOOM_TOKEN", raising=False)
    monkeypatch.setattr("lutloom.cli.serve.run_server", lambda *_: pytest.fail("it would listen"))
    outcome = cli("serve", "--store", store, "--listen", *options)
    assert outcome.status == 2 and "--token" in outcome.err and not store.exists()


def test_on_a_network_ip_addresses_and_own_names_are_allowed():
    access = AccessPolicy(Address("0.0.0.0", 80), no_token=True, extra_hosts=["Cart.example"])
    assert all(map(access.is_host_allowed, ["192.0.2.7", "[2001:db8::1]:80", "cart.example:8080"]))
    assert not any(map(access.is_host_allowed, ["other.example", "", "a@cart.example"]))


def test_another_host_name_is_rejected_on_every_route(server):
    for host in "other.example", f"localhost.other.example:{server.port}", "192.0.2.7":
        for path in "/", "/api/state", "/v2/routing":
            assert server.send_request("GET", path, headers={"Host": host}).status == 403
        with pytest.raises(websocket.WebSocketBadStatusException, match="403"):
            server.open_socket(host=host, suppress_origin=True)
    assert (
        server.send_request("GET", "/", headers={"Host": f"localhost:{server.port}"}).status == 200
    )


@pytest.mark.slow
def test_another_site_changes_nothing(server):
    bypass = {"pipelineBypassUser": True}
    for origin in "http://other.example", "null", f"http://{HOST}:1", f"http://{HOST}", "":
        headers = {"Origin": origin}
        assert server.send_request("PUT", "/v2/routing", bypass, headers).status == 403
        for method, path in (
            ("POST", "/v2/upload"),
            ("POST", "/api/files"),
            ("DELETE", "/api/looks"),
        ):
            assert server.send_request(method, path, b"", headers).status == 403
        with pytest.raises(websocket.WebSocketBadStatusException, match="403"):
            server.open_socket(origin=origin)
    assert not server.get_settled_state()["bypass"]
    own_origin = server.url.rstrip("/")
    assert server.send_request("PUT", "/v2/routing", bypass, {"Origin": own_origin}).status == 200
    with server.open_socket(origin=own_origin):  # which is on the second port
        assert server.get_settled_state()["bypass"]


def test_a_token_guards_every_route(store):
    with serve_in_thread(store, token=TOKEN) as server:
        for path in "/", "/main.js", "/api/events", "/v2/preview":
            assert server.get(path).status == server.get(path, token="wrong é").status == 401
        with pytest.raises(websocket.WebSocketBadStatusException, match="401"):
            server.open_socket()
        cookie = server.get("/", token=TOKEN).headers["Set-Cookie"]
        assert "HttpOnly" in cookie and "SameSite=Strict" in cookie and TOKEN not in cookie
        for headers in (
            {"X-API-KEY": TOKEN},
            {"Authorization": f"Bearer {TOKEN}"},
            {"Authorization": "Basic " + base64.b64encode(f"admin:{TOKEN}".encode()).decode()},
            {"Cookie": cookie.partition(";")[0]},
        ):
            assert server.send_request("GET", "/v2/routing", headers=headers).status == 200
            with server.open_socket(header=headers) as socket:
                assert socket.connected


def test_uploads_are_limited(server, monkeypatch):
    with closing(http.client.HTTPConnection(HOST, server.port)) as connection:  # before it is sent
        connection.request("POST", "/api/files", headers={"Content-Length": str(1 << 40)})
        assert connection.getresponse().status == 413
    for name in "page.routes.MAX_IMAGE_BYTES", "colorbox.routes.MAX_LOOK_BYTES":
        monkeypatch.setattr(f"lutloom.live.serve.{name}", 1000)
    assert (
        server.send_request("POST", "/api/files", iter([b"#" * 600] * 2)).status == 413
    )  # in chunks
    assert server.upload_to_library("lut_3d", 1, "big.cube", "#" * 1001).status == 413
