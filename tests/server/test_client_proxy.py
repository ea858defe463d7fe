"""Proxy selection. The clients here are only created, and send no request."""

import os

import httpx
import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.server.client import UploadDestination, find_proxy

LAB, PROXY = "https://lab.example.invalid:8750", "http://proxy.invalid:3128"


@pytest.fixture
def select_proxy(monkeypatch):
    """A function that sets environment variables, creates a client for a URL and returns its proxy."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)

    def select(url, **variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        UploadDestination(url, "token").create_client().close()
        proxy = find_proxy(httpx.URL(url))
        return proxy and str(proxy.url)

    return select


@pytest.mark.parametrize(
    ("variables", "proxy"),
    [
        ({"all_proxy": "socks://proxy.invalid:1080/"}, "socks5://proxy.invalid:1080/"),
        ({"all_proxy": "socks4://proxy.invalid", "https_proxy": PROXY}, PROXY),
        ({"https_proxy": "proxy.invalid:3128", "no_proxy": "localhost,[::1],::1,fe80::/10,a:b:c,,"}, PROXY),
        ({"http_proxy": "ftp://proxy.invalid"}, None),
        ({"no_proxy": "[::1]"}, None),
    ],
)
def test_only_variable_for_server_scheme_applies(select_proxy, variables, proxy):
    assert select_proxy(LAB, **variables) == proxy


@pytest.mark.parametrize(
    ("url", "entry", "exempt"),
    [
        (LAB, "other.invalid, *", True),
        (LAB, "LAB.example.invalid", True),
        (LAB, ".example.invalid", True),
        (LAB, "*.example.invalid", True),
        (LAB, "https://example.invalid:8750", True),
        (LAB, "example.invalid:443", False),
        (LAB, "ample.invalid", False),
        ("http://192.0.2.7", "192.0.2.0/24", True),
        ("http://192.0.2.7", "192.0.2.70", False),
        ("http://[2001:db8::1]:8750", "[2001:db8::1]:8750", True),
        ("http://[2001:db8::1]:8750", "2001:db8::1", True),
        ("http://[::1]:8750", "", True),
    ],
)
def test_no_proxy_exempts_matching_hosts(select_proxy, url, entry, exempt):
    assert select_proxy(url, all_proxy=PROXY, no_proxy=entry) == (None if exempt else PROXY)


@pytest.mark.parametrize("proxy", ["socks4://me:secret@proxy.invalid", "http://me:secret@proxy:x", "http://"])
def test_invalid_proxy_raises_without_revealing_password(select_proxy, proxy):
    with pytest.raises(ChestwaveError, match="the proxy in all_proxy cannot be used") as error:
        select_proxy(LAB, all_proxy=proxy)
    assert "secret" not in str(error.value)
