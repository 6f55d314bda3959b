"""The list of hosts in a PostgreSQL URL. SQLAlchemy reads only one before the path, and libpq reads several."""

import re
from urllib.parse import unquote

from sqlalchemy import URL, make_url

_AUTHORITY = re.compile(r"(?P<before>[\w+]+://(?:[^:/]*(?::[^@]*)?@)?)(?P<hosts>[^/?]*)(?P<after>.*)", re.S)
_ADDRESS = re.compile(r"\[(?P<ipv6>[^\]]+)\](?::(?P<ipv6_port>.*))?|(?P<host>[^:]*):(?P<port>[^:]*)")


def read_url(text: str) -> URL:
    """Several hosts go into the query, as `host=a,b&port=1,2`. Raises ValueError or ArgumentError."""
    parts = _AUTHORITY.fullmatch(text)
    if parts and re.search("[,%]", parts["hosts"]):
        url, listed = make_url(parts["before"] + parts["after"]), unquote(parts["hosts"])
    else:
        url, listed = make_url(text), ""
    query = {key: ",".join(values) for key, values in url.normalized_query.items()}
    if not (listed := query.get("host", listed)):
        return url
    hosts, own_ports = zip(*map(_split, listed.split(",")), strict=True)
    given = query.get("port", str(url.port or "")).split(",")
    ports = [
        own or other for own, other in zip(own_ports, given * len(hosts) if len(given) == 1 else given, strict=True)
    ]
    if re.search(r"[@\[\]]", "".join(hosts)) or not all(0 < int(port) < 2**16 for port in ports if port):
        raise ValueError("not a list of hosts")
    addresses = {"host": ",".join(hosts)} | ({"port": ",".join(ports)} if any(ports) else {})
    return URL.create(url.drivername, url.username, url.password, None, None, url.database, {**url.query, **addresses})


def lists_several(url: URL) -> bool:
    return any("," in url.query.get(key, "") for key in ("host", "hostaddr"))


def describe_hosts(url: URL) -> str:
    hosts = str(url.query.get("host") or url.host or url.query.get("hostaddr", "")).split(",")
    ports = str(url.query.get("port") or url.port or "").split(",") * len(hosts)
    return ",".join(
        (f"[{host}]" if ":" in host else host) + (port and f":{port}") for host, port in zip(hosts, ports, strict=False)
    )


def _split(address: str) -> tuple[str, str]:
    """A host and its port. An IPv6 address without brackets has no port."""
    if not (found := _ADDRESS.fullmatch(address)):
        return address, ""
    return found["ipv6"] or found["host"], found["ipv6_port"] or found["port"] or ""
