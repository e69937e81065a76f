"""The page, in headless Chromium."""

import shlex

import pytest
from browsing import chromium, resize
from serving import picture, serving, until

from pnen_runtime.cli import infer
from pnen_runtime.serve.access import Access

Keys = pytest.importorskip("selenium.webdriver").Keys

HAND_OVER = """
const [kind, bytes, name] = arguments, data = new DataTransfer();
data.items.add(new File([new Uint8Array(bytes)], name));
const options = {bubbles: true, cancelable: true, dataTransfer: data, clipboardData: data};
document.body.dispatchEvent(kind === "drop" ? new DragEvent(kind, options) : new ClipboardEvent(kind, options));
"""


class Page:
    def __init__(self, browser, downloads):
        self.browser, self.downloads = browser, downloads

    def __getitem__(self, name):
        return self.browser.find_element("id", name)

    def open(self, client):
        self.browser.get(client.url)
        until(lambda: self["options"].is_displayed() or self["signin"].is_displayed())

    def hand_over(self, kind, data, name):
        self.browser.execute_script(HAND_OVER, kind, list(data), name)

    def shows(self, name, text):
        return until(lambda: text in self[name].text)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    with chromium(downloads := tmp_path_factory.mktemp("downloads")) as browser:
        resize(browser, 1000, 700)
        yield Page(browser, downloads)


def test_by_keyboard_the_download_is_what_its_command_writes(page, service, tmp_path, monkeypatch):
    (source := tmp_path / "-<img src=x> it's $é.tif").write_bytes(picture(400, 60, "TIFF"))  # which no browser shows
    page.open(service)
    page["file"].send_keys(str(source))
    page["strength"].send_keys(Keys.ARROW_RIGHT * 2, Keys.TAB, Keys.ARROW_DOWN)
    page.shows("status", "l0-tiny,enlarge2 in")
    assert page["name"].text == source.name and page["before"].rect == page["after"].rect
    assert page["after"].size == {"width": 800, "height": 120}

    left, border = page["after"].rect["x"], page["handle"].rect["x"]
    page["window"].send_keys(Keys.ARROW_RIGHT, Keys.TAB, Keys.PAGE_DOWN)
    assert page["after"].rect["x"] < left and page["handle"].rect["x"] < border

    page["download"].send_keys(Keys.ENTER)
    (saved,) = until(lambda: list(page.downloads.glob("*_l0-tiny_enlarge2.tif")))
    monkeypatch.chdir(tmp_path)
    program, *words = shlex.split(page["command"].text)
    assert program == "pnen-infer" and "--strength" in words and infer.main([*words, "-o", "out.tif"]) == 0
    assert saved.read_bytes() == (tmp_path / "out.tif").read_bytes()
    assert not page.browser.get_log("browser")  # which has any script that failed, and whatever the policy blocked


def test_on_a_phone_with_a_token_errors_and_notices_show(page):
    resize(page.browser, 360, 740, mobile=True)
    with serving("l0-tiny", access=Access("sécret".encode())) as client:
        page.open(client)
        page["token"].send_keys("guess", Keys.ENTER)
        page.shows("error", "token is wrong")
        page["token"].clear()
        page["token"].send_keys("sécret", Keys.ENTER)
        page.shows("command", "pnen-infer --engine l0-tiny")
        page.hand_over("drop", b"<b>text</b>", "a.png")
        page.shows("error", "not an image")
        page["format"].send_keys("JPEG")
        page.hand_over("paste", picture(format="GIF", transparency=0), "b" * 200 + ".gif")
        page.shows("notices", "holds no alpha")
        assert not page["error"].text and page["download"].get_attribute("download").endswith("b_l0-tiny.jpg")
        assert page.browser.execute_script("return document.documentElement.scrollWidth") == 360
    page["strength"].send_keys(Keys.ARROW_RIGHT)
    page.shows("error", "cannot be reached")
    assert not page["download"].get_attribute("href")
