import contextlib
import http.server
import json
import re
import subprocess
import threading

import pytest
from playwright.sync_api import expect

from support.fields import away, holds, miss_m, ring, write_jsonl
from support.running import PDPDOA, free_port, get, wait_for

pytestmark = pytest.mark.live

MARKUP = "<img src=x onerror=alert(1)>"


@contextlib.contextmanager
def shown(page, *arguments):
    """Runs a command and opens its map. Yields the process, the map's address, and the page's requests."""
    address, errors, requests = f"127.0.0.1:{free_port()}", [], []
    page.on("console", lambda message: "net::ERR" in message.text or errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    with subprocess.Popen([*PDPDOA, *arguments, "--http", address], stdout=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: get(f"http://{address}/")[0] == 200)
            page.goto(f"http://{address}/")
            yield process, f"http://{address}/", requests
        finally:
            process.terminate()
    assert (process.returncode, errors) == (0, [])


def middle(shape):
    box = shape.bounding_box()
    return complex(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)


def test_the_demonstration_shows_its_fix_with_no_internet(page):
    with shown(page, "demo") as (process, url, requests):
        expect(page.locator("#place")).to_have_text(re.compile(r"(50\.0|49\.99)\d+° N, [78]\.\d+° E"), timeout=200_000)
        for selector, count in ((".station", 3), (".wedge", 3), (".other", 1), (".ellipse", 1), (".fix", 1)):
            expect(page.locator(f"#map {selector}")).to_have_count(count)
        frame = json.loads(get(f"{url}map.json")[1])
        assert (miss_m(frame["fixes"][0], frame["truth"]) < 250, holds(frame["fixes"][0], frame["truth"])) == (
            True,
            True,
        )
        assert abs(middle(page.locator("#map .fix")) - middle(page.locator("#map .truth"))) < 40
        expect(page.locator(".leaflet-control-scale-line")).to_have_text(re.compile(r"\d+ k?m"))
        assert not re.search("NaN|undefined|null", page.inner_text("body"))

        width = page.locator("#map .ellipse").bounding_box()["width"]
        page.get_by_role("button", name="Follow").click()
        wait_for(lambda: page.locator("#map .ellipse").bounding_box()["width"] > 2 * width)
        page.set_viewport_size({"width": 360, "height": 740})
        wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360)
        process.terminate()
        expect(page.locator("#link")).to_have_text("stale")
    assert all(request.startswith(url) for request in requests)


class Tiles(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "image/svg+xml")
        self.end_headers()
        self.wfile.write(b'<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"/>')

    def log_message(self, *_):
        pass


def test_a_map_of_files_across_the_antimeridian_with_the_users_tiles(page, rng, tmp_path):
    target = (-17.0, 179.995)
    heard = ring(rng, target=target, band=MARKUP) + ring(
        rng, outlier_probability=1, target=away(target, 90, 1500), band="hare"
    )
    path = write_jsonl(tmp_path / "b.jsonl", [own | {"station": own["station"] + MARKUP} for own in heard])
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as tiles:
        threading.Thread(target=tiles.serve_forever, daemon=True).start()
        template = f"http://127.0.0.1:{tiles.server_port}/{{z}}/{{x}}/{{y}}.svg"
        with shown(page, "locate", path, "--sigma-deg", "2", "--tiles", template, "--tiles-credit", MARKUP):
            expect(page.locator("#chosen")).to_have_text(MARKUP)
            expect(page.locator(".leaflet-tile-loaded").first).to_be_visible()
            west, east = map(middle, page.locator("#map .fix").all())
            assert 30 < (east - west).real < 400
            page.get_by_role("button", name="hare").click()
            expect(page.locator("#place")).to_contain_text("° W")
            expect(page.locator("#map .wild")).to_have_count(1)
            assert page.locator('img[src="x"]').count() == 0
        tiles.shutdown()
