"""The site as a reader meets it, in real Chromium."""

import gc
import json
import os
import re
import shutil
import subprocess
import sysconfig
import threading
import venv
import zipfile
from functools import cache, partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
from bs4 import BeautifulSoup
from conftest import ROOT, slow
from playwright.sync_api import expect, sync_playwright

from battnb.publishing import downloads, lab, site

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
pytestmark = slow("browser")

PAGES = re.findall(r"(?:file|root): (\S+?)(?:\.md|\.ipynb)?$", (ROOT / "_toc.yml").read_text(), re.MULTILINE)
NOTEBOOKS = [name for name in PAGES if (ROOT / f"{name}.ipynb").exists()]
PHONE = {"width": 375, "height": 740}
PATIENCE_MS = 60_000

UNFOLD = """() => {
  document.querySelectorAll('article details').forEach(each => each.open = true);
  document.querySelectorAll('article .toggle-hidden').forEach(each => each.classList.remove('toggle-hidden'));
}"""
# The theme clips the page, so its width alone would miss text that is cut off.
OVERFLOWING = """() => {
  const past = each => each.getBoundingClientRect().right > innerWidth + 1;
  const scrolls = each => each.tagName != 'ARTICLE' && (
    ['auto', 'scroll'].includes(getComputedStyle(each).overflowX) && !past(each)
    || scrolls(each.parentElement));
  return [...document.querySelectorAll('article.bd-article *')]
    .filter(each => past(each) && !each.closest('mjx-assistive-mml') && !scrolls(each))
    .slice(0, 5).map(each => each.outerHTML.slice(0, 150));
}"""
CUT_OFF_CODE = """() => [...document.querySelectorAll('.cell_input pre, .highlight-python pre')]
  .filter(each => each.scrollWidth > each.clientWidth + 1).map(each => each.innerText.slice(0, 80))"""
CUT_OFF_EQUATIONS = """() => [...document.querySelectorAll('div.math mjx-container')]
  .filter(each => each.querySelector('mjx-math').getBoundingClientRect().width > each.clientWidth + 2)
  .map(each => each.textContent.slice(0, 80))"""
COVERED_EQUATIONS = """() => [...document.querySelectorAll('div.math:has(.eqno)')].filter(each => {
  const [body, number] = ['mjx-container', '.eqno'].map(it => each.querySelector(it).getBoundingClientRect());
  return body.right > number.left + 1 && body.bottom > number.top + 1;
}).map(each => each.id)"""
# After scrolling to the right: labels that have left the box, or that share their row with another.
HIDDEN_LABELS = """box => {
  box.scrollLeft = 1000;
  const gone = each => each.getBoundingClientRect().left < box.getBoundingClientRect().left - 2;
  return [...box.querySelectorAll('tbody th')]
    .filter(each => each.cellIndex > 0 || gone(each.firstElementChild ?? each)).map(each => each.textContent);
}"""


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def do_GET(self):
        if self.path != "/favicon.ico":  # the browser asks for it unprompted
            return super().do_GET()
        self.send_response(204)
        return self.end_headers()


@pytest.fixture(scope="module")
def html(tmp_path_factory):
    return site.build(tmp_path_factory.mktemp("site") / "html", rerun=False).parent


@pytest.fixture(scope="module")
def address(html):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=html)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture(autouse=True)
def collected():
    """Finalise asyncio's leftovers now: doing so later, inside `ast.parse`, can crash Python 3.11."""
    yield
    gc.collect()


@pytest.fixture
def browser():
    if CHROMIUM is None:
        pytest.skip("Chromium is not on PATH")
    # Not kept between tests: Playwright's event loop would be in the way of the one that runs notebooks.
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(
            executable_path=CHROMIUM, args=[f"--disable-{name}" for name in quiet]
        )
        yield chromium
        chromium.close()


@pytest.fixture
def page(browser, address):
    """A tab that fails its test on a console error, a missing file or an outside request."""
    faults = []

    def refuse(route):
        faults.append(f"outside request: {route.request.url}")
        route.abort()

    context = browser.new_context(base_url=address)
    context.set_default_timeout(PATIENCE_MS)
    context.route(lambda url: not url.startswith(address), refuse)
    context.on("console", lambda line: line.type == "error" and faults.append(f"{line.text} {line.location}"))
    context.on("weberror", lambda raised: faults.append(str(raised.error)))
    yield context.new_page()
    context.close()
    assert faults == []


def visit(page, name):
    assert page.goto(f"{name}.html").ok
    page.evaluate("async () => { await window.MathJax?.startup?.promise; await document.fonts.ready; }")


@cache
def anchors(path):
    return {tag["id"] for tag in BeautifulSoup(path.read_bytes(), "html.parser").select("[id]")}


def leads_somewhere(html, link):
    parts = urlsplit(link)
    target = html / unquote(parts.path).lstrip("/")
    return target.is_file() and (not parts.fragment or unquote(parts.fragment) in anchors(target))


def test_the_site_builds_and_loads_nothing_from_the_network(html):
    pages = list((html / "book").rglob("*.html"))
    assert len(pages) == len(re.findall(r"(?:file|root): ", (ROOT / "_toc.yml").read_text()))
    for page in pages:
        text = page.read_text(encoding="utf-8")
        assert not re.findall(r"<(?:script|link|img|iframe)[^>]+(?:src|href)=\"(?:https?:)?//[^\"]+", text)


@pytest.mark.parametrize("name", PAGES)
def test_a_page_is_whole_and_fits_a_phone(page, html, address, name):
    visit(page, name)
    page.evaluate(UNFOLD)
    assert page.evaluate("[...document.images].filter(i => !i.naturalWidth).map(i => i.alt || i.src)") == []
    links = {
        link for link in page.evaluate("[...document.links].map(a => a.href)") if link.startswith(address)
    }
    assert links
    assert [link for link in links if not leads_somewhere(html, link)] == []

    assert page.locator(".math:not(:has(mjx-container))").all_text_contents() == []
    # MathJax shows an unknown command in red instead of raising an error.
    assert page.locator("mjx-merror, mjx-assistive-mml [mathcolor=red]").all_text_contents() == []

    page.set_viewport_size(PHONE)
    page.wait_for_function("document.getAnimations().every(each => each.playState != 'running')")
    assert page.evaluate(OVERFLOWING) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    assert page.evaluate(COVERED_EQUATIONS) == []


@pytest.mark.parametrize("name", [*NOTEBOOKS, "book/manual/library"])
def test_on_a_laptop_no_code_or_equation_is_cut_off(page, name):
    page.set_viewport_size({"width": 1280, "height": 800})
    visit(page, name)
    page.evaluate(UNFOLD)
    assert page.evaluate(CUT_OFF_CODE) == []
    assert page.evaluate(CUT_OFF_EQUATIONS) == []


def test_on_a_phone_a_table_of_words_becomes_cards_that_need_no_scrolling(page):
    visit(page, "book/held_up")
    cell = page.locator("article table td:last-child").first
    label = "it => getComputedStyle(it, '::before').content"
    assert cell.evaluate(label) == "none"
    page.set_viewport_size(PHONE)
    assert "Watch out" in cell.evaluate(label)
    page.wait_for_function("it => it.getBoundingClientRect().right <= innerWidth", arg=cell.element_handle())


def test_the_front_door_leads_to_the_first_page(page):
    page.goto("index.html", wait_until="commit")
    page.wait_for_url(f"**/{PAGES[0]}.html")
    expect(page.locator("article h1").first).to_be_visible()


def test_search_finds_the_unscented_filter(page):
    visit(page, PAGES[0])
    page.locator(".search-button__button:visible").first.click()
    page.locator("input[type=search]:visible").fill("unscented")
    page.keyboard.press("Enter")
    page.wait_for_url("**/search.html?q=unscented")
    expect(page.locator("#search-results a[href*=supercap_rls_ukf]").first).to_be_visible(timeout=PATIENCE_MS)


def test_mathematics_is_typeset_and_a_solution_unfolds(page):
    visit(page, "book/chapters/soh_narx")
    expect(page.locator("div.math mjx-math").first).to_be_visible()
    solution = page.locator(".solution.admonition").first
    code = solution.locator("pre").first
    solution.scroll_into_view_if_needed()
    shown = "code => code.checkVisibility({opacityProperty: true, visibilityProperty: true})"
    assert not code.evaluate(shown)
    solution.locator("button.toggle-button").click()
    page.wait_for_function(shown, arg=code.element_handle())
    code.scroll_into_view_if_needed()
    expect(code).to_be_in_viewport()


def test_search_puts_a_fields_term_first_and_quotes_prose(page):
    for query, chapter in {"state of charge": "fuel_gauge", "RUL": "life_forecast"}.items():
        page.goto(f"search.html?q={query}")
        expect(page.locator("#search-results .search-summary")).to_contain_text(
            "finished", timeout=PATIENCE_MS
        )
        links = page.locator("#search-results li > a").evaluate_all("all => all.map(each => each.href)")
        assert chapter in next(link for link in links if "chapters/" in link)
        expect(page.locator("#search-results .context").first).to_be_visible(timeout=PATIENCE_MS)
        assert "import " not in page.locator("#search-results").inner_text()


def test_the_bar_of_a_solution_opens_it_wherever_it_is_clicked(page):
    visit(page, "book/chapters/shelf_life")
    solution = page.locator(".solution.admonition").first
    assert solution.locator(".admonition-title a[href]").count() == 0
    solution.locator(".admonition-title").click(position={"x": 60, "y": 12})
    expect(solution).not_to_have_class(re.compile("toggle-hidden"))


def test_a_terms_first_use_leads_to_the_glossary(page):
    visit(page, "book/chapters/ageing_stress")
    knee = page.locator("a.battnb-term[href$='term-Knee']")
    assert knee.count() == 1 and "fade speeds up" in knee.get_attribute("title")


@pytest.mark.parametrize("name", ["soh_narx", "life_forecast"])
def test_on_a_phone_a_wide_table_says_so_and_keeps_every_label_in_view(page, name):
    page.set_viewport_size({"width": 1280, "height": 800})
    visit(page, f"book/chapters/{name}")
    numbers = page.locator(".battnb-scroll td").all_text_contents()
    labels = set(page.locator(".battnb-scroll tbody th").all_text_contents())
    page.set_viewport_size(PHONE)
    expect(page.locator(".battnb-wide:has(.battnb-group):visible").first).to_be_visible()
    for box in page.locator(".battnb-wide:has(tbody th):visible").all():
        assert "Scroll" in box.evaluate("it => getComputedStyle(it, '::before').content")
        assert box.evaluate(HIDDEN_LABELS) == []
    assert page.locator(".battnb-scroll td").all_text_contents() == numbers
    shown = "\n".join(page.locator(".battnb-scroll tbody th").all_text_contents())
    assert [label for label in labels if label not in shown] == []


def test_the_bibliography_keeps_volumes_and_issues(html):
    text = BeautifulSoup((html / "book/bibliography.html").read_bytes(), "html.parser").text
    assert "61(11)" in text and "issue 1, 240–245" in text and "BatteryML" in text


def test_the_site_hands_over_every_lab_with_the_package_and_the_source(html):
    folder = html / "downloads"
    with (
        zipfile.ZipFile(folder / downloads.LABS) as labs,
        zipfile.ZipFile(folder / downloads.SOURCE) as source,
    ):
        assert {*labs.namelist()} == {downloads.wheel_name(), *(f"{each.name}.ipynb" for each in lab.labs())}
        assert {"battnb/pyproject.toml", "battnb/notebooks/soh_narx.py"} <= {*source.namelist()}
    assert "repository-button" not in (html / "book/index.html").read_text(encoding="utf-8")


def test_the_buttons_lab_installs_battnb_from_the_site_and_changes_no_other_package(page, tmp_path):
    visit(page, "book/chapters/shelf_life")
    with page.expect_download() as started:
        page.locator("a.btn-download-lab-button").click()
    assert started.value.suggested_filename == "shelf_life.ipynb"
    cells = nbformat.read(started.value.path(), 4).cells
    assert "{glue" not in str(cells) and "raise NotImplementedError" in str(cells)

    # A new environment that sees this one's packages, except battnb and the tools that make the book.
    venv.create(tmp_path / "new", symlinks=os.name != "nt")
    python = tmp_path / "new" / ("Scripts" if os.name == "nt" else "bin") / "python"
    (tmp_path / "packages").mkdir()
    for path in Path(sysconfig.get_path("purelib")).iterdir():
        if not re.search("battnb|sphinx|myst|jupyter_book|jupytext|papermill|torch|xgboost", path.name):
            (tmp_path / "packages" / path.name).symlink_to(path)
    own = next((tmp_path / "new").rglob("site-packages"))
    (own / "others.pth").write_text(str(tmp_path / "packages"))
    code = [cell.source for cell in cells if cell.cell_type == "code"]
    environment = {name: value for name, value in os.environ.items() if "BATTNB" not in name}
    environment |= {"BATTNB_DATA": str(tmp_path / "none"), "PIP_NO_INDEX": "1", "PYTHONPATH": ""}

    def run(script):
        return subprocess.run(
            [python, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    lost = run(re.sub(r'(?m)^SITE = ".*?"', 'SITE = ""', code[0]))
    assert f"Download {downloads.wheel_name()} from the page" in lost.stderr
    done = run("\n".join(code[:12]))
    assert done.returncode == 0 and "NOT YET" in done.stdout, done.stderr
    assert {path.name.partition("-")[0] for path in own.iterdir()} == {"others.pth", "battnb"}


@pytest.mark.parametrize(
    "name", ["index", *(f"chapters/{each}" for each in ("life_forecast", "health_estimate", "cccv_lifetime"))]
)
def test_a_slider_moves_through_its_frames_with_no_server(browser, html, name):
    tab = browser.new_page(viewport=PHONE)
    tab.goto((html / f"book/{name}.html").as_uri())
    figure = tab.locator("figure[data-frames]")
    slider, image = figure.get_by_role("slider"), figure.locator("img")
    slider.press("Home")
    seen, sizes = set(), set()
    for _ in range(count := int(slider.get_attribute("max")) + 1):
        sizes.add(image.evaluate("async it => (await it.decode(), it.naturalWidth + 'x' + it.naturalHeight)"))
        seen |= {image.get_attribute("src"), figure.locator(".battnb-state").inner_text()}
        slider.press("ArrowRight")
    assert count >= 5 and len(seen) == 2 * count and len(sizes) == 1


def test_without_its_script_a_slider_is_a_still(browser, html):
    tab = browser.new_page(java_script_enabled=False)
    tab.goto((html / "book/index.html").as_uri())
    expect(tab.locator("figure[data-frames] img")).to_be_visible()
    assert tab.get_by_role("slider").count() == 0


def test_each_claim_stands_once_on_what_held_up_and_not_on_the_front_page(html):
    claims = sum(len(json.loads(path.read_bytes())["claims"]) for path in ROOT.glob("book/results/*.json"))
    held_up, front = (
        BeautifulSoup((html / f"book/{name}.html").read_bytes(), "html.parser")
        for name in ("held_up", "index")
    )
    assert len(held_up.select(".battnb-judged .verdict")) == claims and not front.select(".verdict")
    assert (
        sum(int(each.text.split()[0]) for each in held_up.select(".battnb-tally li:last-child span"))
        == claims
    )
    assert re.search(r"“drift”, scores [\d.]+ points of health.* does better in \d of 4 cells", held_up.text)
