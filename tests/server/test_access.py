import asyncio
import base64
import datetime
import ipaddress
import re
import ssl
from urllib.parse import urljoin

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from chipwatch.client import Client, ServiceError
from tests.support.service import Service
from tests.support.streams import PATIENCE_S, open_socket, receive, stream

WRITE, READ = "write/secret+1=", "read?secret>2"


def write_certificate(path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    day = datetime.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
        )
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    path.write_bytes(
        certificate.public_bytes(pem) + key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )
    return path


@pytest.fixture(scope="module")
def guarded(tmp_path_factory, config):
    """A service with both tokens and TLS, logging all that it can."""
    folder = tmp_path_factory.mktemp("guarded")
    certificate = write_certificate(folder / "service.pem")
    flags = [
        "--read-token",
        READ,
        "--tls-cert",
        certificate,
        "--log-level",
        "debug",
        "--root-path",
        "/hall/mill/",
    ]
    flags += ["--allowed-hosts", "Edge-PC.example", "--allowed-origins", "https://mes.example"]
    with Service(folder, *flags, token=WRITE, ca_file=certificate) as service, service.client() as client:
        client.create_session("a", config)
        yield service
        assert "secret" not in service.log


def status(service, method, path, token=None, **headers):
    headers |= {"Authorization": f"Bearer {token}"} if token else {}
    trusted = ssl.create_default_context(cafile=service.ca_file)
    with httpx.Client(verify=trusted, trust_env=False, timeout=60) as http:
        return http.request(method, service.url + path, headers=headers, json={}).status_code


def handshake(service, route, token=None, **options):
    if service.ca_file:
        options["ssl"] = ssl.create_default_context(cafile=service.ca_file)
    if token:
        options["additional_headers"] = {"Authorization": f"Bearer {token}"}

    async def attempt():  # the synchronous client can hang for good on a TLS handshake that is refused
        async with connect(service.ws(route), proxy=None, open_timeout=PATIENCE_S, **options) as socket:
            return socket.subprotocol or 101

    try:
        return asyncio.run(attempt())
    except InvalidStatus as error:
        return error.response.status_code


def test_every_route_of_the_api_needs_the_right_token(guarded):
    with guarded.http() as http:
        paths = http.get("/openapi.json").json()["paths"]
    routes = [(method.upper(), path) for path in paths for method in paths[path] if "z" not in path]
    assert len(routes) >= 14
    for method, template in routes:
        path = template.replace("{id}", "other")
        reads = method == "GET" or path.endswith("/predict")
        assert status(guarded, method, path) == 401
        assert status(guarded, method, path, WRITE[:-1]) == 401
        assert (
            (status(guarded, method, path, READ) in (200, 404))
            if reads
            else (status(guarded, method, path, READ) == 403)
        )
        assert status(guarded, method, path, WRITE) in (200, 404, 422)


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/docs", "/openapi.json"])
def test_health_and_docs_need_no_token(guarded, path):
    assert status(guarded, "GET", path) == 200


@pytest.mark.parametrize(
    ("route", "expected"), [("samples", [401, 401, 403, 101]), ("estimates", [401, 401, 101, 101])]
)
def test_both_sockets_need_the_right_token(guarded, route, expected):
    path = f"/v1/sessions/a/{route}"
    assert [handshake(guarded, path, token) for token in (None, "wrong", READ, WRITE)] == expected
    assert handshake(guarded, f"{path}?token={WRITE}") == 401


def test_a_browser_passes_its_token_as_a_subprotocol(guarded):
    def offering(token):
        encoded = base64.urlsafe_b64encode(token.encode()).decode().rstrip("=")
        return handshake(guarded, "/v1/sessions/a/estimates", subprotocols=["chipwatch", f"bearer.{encoded}"])

    assert [offering(READ), offering(WRITE), offering("wrong")] == ["chipwatch", "chipwatch", 401]
    assert handshake(guarded, "/v1/sessions/a/estimates", subprotocols=["bearer.x"]) == 401


def test_the_client_works_over_tls_and_checks_the_certificate(guarded, record):
    with guarded.client() as client, client.subscribe("a") as subscription:
        stream(client, "a", record.messages(1000))
        assert next(subscription).index == 200
    with Client(guarded.url, WRITE) as distrustful, pytest.raises(ServiceError, match="certificate"):
        distrustful.sessions()
    with (
        Client(guarded.url, READ, ca_file=guarded.ca_file) as reader,
        pytest.raises(ServiceError, match="only read"),
    ):
        stream(reader, "a", [])


def test_named_hosts_and_origins_are_let_in(guarded):
    assert status(guarded, "GET", "/v1/sessions", READ, Host="edge-pc.example:8000") == 200
    assert status(guarded, "GET", "/v1/sessions", READ, Origin="https://mes.example") == 200
    assert status(guarded, "GET", "/v1/sessions", READ, Origin="https://mes.example.evil.example") == 403


@pytest.mark.parametrize("origin", ["https://evil.example", "null", "http://127.0.0.1:1", "http://localhost"])
def test_a_foreign_page_is_kept_away_from_a_service_without_tokens(service, http, client, session, origin):
    path = f"/v1/sessions/{session}"
    assert http.post(f"{path}/tool-change", headers={"Origin": origin}).json()["code"] == "foreign_origin"
    assert list(client.events(session)) == []
    assert handshake(service, f"{path}/estimates", origin=origin) == 403
    assert handshake(service, f"{path}/samples", origin=origin) == 403


def test_the_services_own_page_is_let_in(service, http, session):
    assert http.get("/v1/sessions", headers={"Origin": service.url}).status_code == 200
    with open_socket(service, f"/v1/sessions/{session}/samples", origin=service.url) as socket:
        assert receive(socket)["type"] == "ready"


@pytest.mark.parametrize(
    ("host", "expected"),
    [("localhost:80", 200), ("[::1]:80", 200), ("evil.example", 403), ("127.0.0.1.evil.example:80", 403)],
)
def test_a_name_that_was_pointed_at_this_machine_is_refused(http, host, expected):
    assert http.get("/healthz", headers={"Host": host, "Origin": f"http://{host}"}).status_code == expected


def test_the_log_says_what_to_set_behind_a_proxy_that_rewrites_the_host(service, http):
    origin = {"Origin": "https://proxy.example"}
    assert http.get("/page/main.js", headers=origin).status_code == 200  # or the page would be blank
    assert http.get("/v1/sessions", headers=origin).status_code == 403
    assert "'https://proxy.example' may not use this service; add it to --allowed-origins" in service.log
    assert http.get("/hall/mill/v1/sessions").status_code == 404
    assert "below '/hall/mill'. If a proxy adds that, give it as --root-path" in service.log


def test_a_path_that_a_proxy_adds_shows_in_every_address(http, config):
    created = http.post(
        "/v1/sessions", json=config.model_dump(mode="json"), headers={"X-Forwarded-Prefix": "/mill"}
    )
    assert created.headers["Location"] == f"/mill/v1/sessions/{created.json()['id']}"
    links = re.findall(r"""(?:src=|href=|url: )["']([^"']+)""", http.get("/docs").text)
    links = [urljoin("/mill/docs", link) for link in links]
    assert len(links) == 4 and all(link.startswith("/mill/") for link in links)
    answers = [http.get(link.removeprefix("/mill")).raise_for_status() for link in links]
    assert urljoin(links[-1], answers[-1].json()["servers"][0]["url"]) == "/mill/"


@pytest.mark.parametrize("prefix", ["", "/hall/mill"], ids=["taken off", "passed on"])
def test_below_its_root_path_the_service_is_whole_and_needs_its_token(guarded, config, prefix):
    for path in ("/", "/docs", "/page/main.js", "/static-offline-docs/favicon.png"):
        assert status(guarded, "GET", prefix + path) == 200
    assert status(guarded, "GET", f"{prefix}/v1/sessions") == 401
    assert [handshake(guarded, f"{prefix}/v1/sessions/a/samples", token) for token in (READ, WRITE)] == [
        403,
        101,
    ]
    with guarded.http() as http:
        created = http.post(f"{prefix}/v1/sessions", json=config.model_dump(mode="json"))
    assert created.headers["Location"] == f"/hall/mill/v1/sessions/{created.json()['id']}"
