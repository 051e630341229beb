"""The history on the dashboard, in Chromium, on the made-up incident of `demo`."""

import re
import subprocess

import pytest
from playwright.async_api import expect

from tests.serving import chromium, fed
from tests.support import COMMAND


@pytest.fixture
def address():
    with subprocess.Popen(
        [*COMMAND, "demo", "--port", "0"], stdout=subprocess.PIPE, text=True
    ) as demo:
        try:
            yield re.search(r"http\S+", demo.stdout.readline())[0]
        finally:
            demo.terminate()
    assert demo.returncode == 0


async def drag(page, plot, start, end):
    await plot.scroll_into_view_if_needed()
    box = await plot.locator(".nsewdrag").bounding_box()
    await page.mouse.move(box["x"] + box["width"] * start, box["y"] + 30)
    await page.mouse.down()
    await page.mouse.move(box["x"] + box["width"] * end, box["y"] + 32, steps=4)
    await page.mouse.up()


async def test_explaining_narrowing_and_zooming(address):
    problems, requests = [], []
    async with chromium() as browser:
        page = await browser.new_page(viewport={"width": 1400, "height": 1200})
        page.set_default_timeout(60_000)
        page.on("console", lambda each: each.type == "error" and problems.append(each.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        past = page.locator('[data-input="history"]')
        why, plot = past.locator(".why"), past.locator('[data-title="requests_a_second"] .plot')

        async def drawn(condition):
            found = """document.querySelector('[data-input="history"] .plot')?.data?.[0]?.y"""
            await page.wait_for_function(f"() => {{ const y = {found}; return y && {condition} }}")

        await page.goto(address)
        await expect(why).to_contain_text("For 198.18.0.0/16, networks rose from 0", timeout=60_000)
        await why.get_by_text("close").click()
        await expect(why).to_be_hidden(timeout=60_000)
        await drawn("y.length == 180")
        await page.check("#explaining")
        await drag(page, plot, 0.64, 0.73)
        await expect(why).to_contain_text("For 198.18.0.0/16", timeout=60_000)

        await past.locator("tr.key", has_text="billing").click()
        await drawn("y.length == 180 && Math.max(...y) < 15")
        await page.uncheck("#explaining")
        await drag(page, plot, 0.25, 0.5)
        await drawn("y.length > 40 && y.length < 50")
        await page.reload()
        await drawn("y.length > 40 && y.length < 50 && Math.max(...y) < 15")

        await past.locator('[name="where"]').fill("<b>service")
        await page.keyboard.press("Enter")
        await expect(past.locator(".problem")).to_contain_text('but found "<"', timeout=60_000)
        await page.set_viewport_size({"width": 360, "height": 700})
        await page.wait_for_function("() => document.documentElement.scrollWidth <= 360")
    assert problems == []
    assert all(url.startswith(address.partition("#")[0]) for url in requests)


@pytest.mark.parametrize("route", ["/history", "/explain"])
async def test_the_routes_are_guarded_and_name_no_file(route):
    token = "0123456789abcdef"
    async with fed({"type": "dashboard", "token": token}, {"n": {"type": "count"}}) as run:
        signed = {"Authorization": f"Bearer {token}"}
        assert (await run.get(route))[0] == 401
        assert (await run.get(route, Host="evil.example", **signed))[0] == 403
        assert (await run.get(f"{route}?node=history.db", **signed))[0] == 404
