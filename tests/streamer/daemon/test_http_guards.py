import socket
import ssl

import httpx
import trustme

from tests.support.broker import HOST
from tests.support.daemon import Daemon, daemon_config


def test_tls_and_authentication_guard_all_but_the_probes(topic, tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    authority.configure_trust(context)
    (tmp_path / "password").write_text("pässword\n")
    auth = {"bearer_token": "${TOKEN}", "username": "me", "password": {"file": "password"}}
    config = daemon_config(*topic, http={"tls": {"cert_file": "server.pem"}, "auth": auth}, log={"level": "debug"})
    with Daemon(tmp_path, config, environment={"TOKEN": "s3cret-token"}) as daemon:
        daemon.http.close()
        daemon.http = http = httpx.Client(base_url=f"https://{daemon.address}", verify=context, trust_env=False)
        daemon.until_ready()
        assert http.get("/-/healthy").status_code == 200
        for route in ("/metrics", "/", "/api/v1/windows?metric=p_n"):
            wrong = [
                {},
                {"auth": ("me", "password")},
                {"headers": {"Authorization": b"Bearer \xe9"}},
                {"headers": {"Authorization": "Bearer"}},
            ]
            assert [http.get(route, **options).status_code for options in wrong] == [401] * 4
            assert http.get(route, auth=("me", "pässword")).status_code == 200
            answer = http.get(route, headers={"Authorization": "Bearer s3cret-token"})
            assert answer.status_code == 200
            assert not any(secret in answer.text + daemon.log for secret in ("s3cret-token", "pässword"))


def test_a_port_that_is_taken_gives_one_line(tmp_path):
    with socket.create_server((HOST, 0)) as taken:
        address = f"{HOST}:{taken.getsockname()[1]}"
        with Daemon(tmp_path, daemon_config(address, "t", http={"listen": address})) as daemon:
            assert daemon.process.wait(180) == 1
            (line,) = daemon.log.splitlines()
    assert line.endswith(f"cannot listen on {address}: Address already in use. Choose another http.listen")
