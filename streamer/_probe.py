"""`python -m streamer._probe` exits with 0 if the daemon at `STREAMER_LISTEN` is ready. The image's health check.

It imports nothing heavy, for it runs every few seconds beside the daemon.
"""

import os
import ssl
import sys
from http.client import HTTPConnection, HTTPException, HTTPSConnection

_PATIENCE_SECONDS = 2
_LOOPBACK = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}


def trouble(listen: str) -> str | None:
    host, _, port = listen.strip().rpartition(":")
    if not port.isdecimal():
        return f"STREAMER_LISTEN is {listen!r}, which is not HOST:PORT"
    host = _LOOPBACK.get(host.strip("[]"), host.strip("[]"))
    try:
        return _ask(HTTPConnection(host, int(port), _PATIENCE_SECONDS))
    except (OSError, HTTPException) as error:
        # It may serve HTTPS. Its certificate seldom names loopback, and nothing secret is sent.
        trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        trusting.check_hostname, trusting.verify_mode = False, ssl.CERT_NONE
        try:
            return _ask(HTTPSConnection(host, int(port), timeout=_PATIENCE_SECONDS, context=trusting))
        except (OSError, HTTPException):
            return f"no answer on port {port} of {host}: {error}"


def _ask(connection: HTTPConnection) -> str | None:
    try:
        connection.request("GET", "/-/ready")
        response = connection.getresponse()
        return None if response.status == 200 else response.read().decode(errors="replace").strip() or response.reason
    finally:
        connection.close()


if __name__ == "__main__":
    sys.exit(trouble(os.environ.get("STREAMER_LISTEN", "9877")))
