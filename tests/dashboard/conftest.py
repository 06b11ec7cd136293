"""A browser on the real service. Every page is watched for console errors and for requests that leave it."""

from importlib.util import find_spec

import pytest

from tests.support.browser import DESKTOP, chromium, launched
from tests.support.needs import EXAMPLES, require
from tests.support.plant import PlantProcess
from tests.support.service import ServiceProcess
from tests.support.waiting import free_port

DEADLINE = 90_000
MARKUP = "<img src=x onerror=alert(1)><b>bold</b> & <script>alert(2)</script>"
MORE = f"""
[constants]
k2 = 75

[alarms.rich_feed]
signal = "S_in"
above = 2.5
cause = "{MARKUP}"
"""


def expect(locator):
    from playwright.sync_api import expect

    expect.set_options(timeout=DEADLINE)
    return expect(locator)


@pytest.fixture(scope="package")
def browser():
    require(chromium() and find_spec("playwright"), "Chromium and Playwright")
    with launched() as browser:
        yield browser


@pytest.fixture(scope="package")
def plant(browser, tmp_path_factory):
    with PlantProcess(
        tmp_path_factory.mktemp("plant"), speed=1800, ack_timeout="600 s", watchdog="60 s"
    ) as plant:
        yield plant


@pytest.fixture(scope="package")
def service(plant, tmp_path_factory):
    """It runs the digester, and a fed-batch whose PLC is not there."""
    folder = tmp_path_factory.mktemp("dashboard")
    digester, fedbatch = (
        (EXAMPLES / name).read_text(encoding="utf-8") for name in ("chemostat.toml", "fedbatch.toml")
    )
    digester = digester.replace("opc.tcp://127.0.0.1:4840", plant.endpoint).replace("Gas flow", MARKUP)
    digester = digester.replace('fallback = "hold"', 'fallback = "hold"\nmax_hold = "1000 h"')
    (folder / "a.toml").write_text(digester + MORE, encoding="utf-8")
    (folder / "b.toml").write_text(fedbatch.replace(":4840", f":{free_port()}"), encoding="utf-8")
    with ServiceProcess(folder, folder / "a.toml", folder / "b.toml") as service:
        service.await_cycles(12)
        yield service


@pytest.fixture
def visit(browser, service):
    """Opens an address of the service in a new browser context, and gives its page.

    Chromium logs every request that fails or is refused. A test that brings one about names it in `expected`.
    """
    contexts, complaints = [], []

    def visit(
        address="/#/reactors/digester",
        *,
        signed_in=True,
        expected=(),
        device=DESKTOP,
        url=service.url,
        **options,
    ):
        contexts.append(context := browser.new_context(**device | {"timezone_id": "Europe/Berlin"} | options))
        context.set_default_timeout(DEADLINE)
        page = context.new_page()

        def logged(message):
            failed = message.text.startswith("Failed to load resource")
            if message.type in ("error", "warning") and not (
                failed and any(e in message.text for e in expected)
            ):
                complaints.append(message.text)

        def requested(request):
            if (
                not request.url.startswith((f"{url}/", f"blob:{url}/", "data:"))
                or service.token in request.url.partition("#")[0]
            ):
                complaints.append(f"requested {request.url}")

        page.on("console", logged)
        page.on("request", requested)
        page.on("pageerror", lambda error: complaints.append(error.stack or error.message))
        page.on(
            "dialog", lambda dialog: complaints.append(f"a script ran: {dialog.message}") or dialog.dismiss()
        )
        if signed_in:
            page.goto(f"{url}/#token={service.token}")
            expect(page.get_by_role("button", name="Sign out")).to_be_visible()
        page.goto(url + address)
        return page

    yield visit
    for context in contexts:
        context.close()
    assert not complaints


def press(scope, name):
    scope.get_by_role("button", name=name, exact=True).click()


def confirm(page, name):
    press(page.get_by_role("dialog"), name)
    expect(page.get_by_role("dialog")).to_have_count(0)


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)
