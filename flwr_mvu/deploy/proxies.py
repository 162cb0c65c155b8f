"""Reading the proxy settings of the environment, for a node and for Flower's processes.

httpx reads them too, but fails on forms that curl and the desktops take, such as an IPv6 range in
NO_PROXY, even where no proxy would be used.
"""

import ipaddress
import urllib.request
from collections.abc import Mapping

import httpx

from flwr_mvu.deploy.adapter import LOOPBACK, LOOPBACK_HOSTS

_SCHEMES = ("http", "https", "socks5", "socks5h")
_PROXY_VARIABLES = ("http_proxy", "https_proxy", "all_proxy")
_EVERY_HOST = "*"


def proxy_for(host: str, port: int) -> httpx.Proxy | None:
    """Return the proxy through which to reach a federation, or None for the direct way.

    Raises
    ------
    ValueError
        If the proxy's address cannot be used.
    """
    settings = urllib.request.getproxies()
    kind = "https" if "https" in settings else "all"
    exceptions = _entries(settings.get("no", ""))
    is_exempt = any(_covers(entry, host.lower(), port) for entry in exceptions)
    if kind not in settings or is_exempt or host in LOOPBACK_HOSTS:
        return None

    url = _usable_url(settings[kind])
    if url is None:  # The text may hold a password, so it is not shown.
        raise ValueError(
            f"{kind.upper()}_PROXY names no proxy that a node can use. Write it as "
            "http://HOST:PORT or socks5://HOST:PORT, with special signs in a password as %40 and "
            f"the like. To connect directly, add {host} to NO_PROXY."
        )
    return httpx.Proxy(url)


def for_flower(environment: Mapping[str, str]) -> dict[str, str]:
    """Return an environment in which Flower's processes start, and reach each other directly.

    An app keeps the proxies for its own downloads. Only what httpx would fail on is left out.
    """
    result = {}
    exceptions = [LOOPBACK]
    for name, value in environment.items():
        if name.lower() == "no_proxy":
            exceptions += filter(_can_httpx_read, _entries(value))
        elif name.lower() in _PROXY_VARIABLES and value:
            result[name] = _usable_url(value) or ""
        else:
            result[name] = value
    listed = _EVERY_HOST if _EVERY_HOST in exceptions else ",".join(dict.fromkeys(exceptions))
    return result | {"NO_PROXY": listed, "no_proxy": listed}


def _usable_url(setting: str) -> str | None:
    """Return a proxy's address as httpx wants it, or None if it is none that httpx can use."""
    text = setting.strip()
    if "://" not in text:
        text = f"http://{text}"
    if text.startswith("socks://"):  # GNOME writes it so.
        text = text.replace("socks", "socks5", 1)
    try:
        url = httpx.URL(text)
    except httpx.InvalidURL:
        return None
    return text if url.scheme in _SCHEMES and url.host else None


def _entries(no_proxy: str) -> list[str]:
    return no_proxy.lower().replace(",", " ").replace(";", " ").split()


def _covers(entry: str, host: str, port: int) -> bool:
    """Return whether an entry of NO_PROXY is this host, a domain above it or a range around it."""
    if entry == _EVERY_HOST:
        return True
    name = entry.rpartition("://")[2].removesuffix(f":{port}").lstrip("*.")
    try:
        return ipaddress.ip_address(host) in ipaddress.ip_network(name, strict=False)
    except ValueError:
        return host == name or host.endswith(f".{name}")


def _can_httpx_read(entry: str) -> bool:
    try:
        ipaddress.ip_address(entry)
    except ValueError:
        return "[" not in entry and _is_url(entry if "://" in entry else f"all://*{entry}")
    return True


def _is_url(text: str) -> bool:
    try:
        httpx.URL(text)
    except httpx.InvalidURL:
        return False
    return True
