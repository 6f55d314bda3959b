"""Headless Chromium, and a page that remembers its errors and requests."""

from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright
from servers import program
from service_support import PATIENCE_SECONDS

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]
SECURE, ADVISORY, WARNING, CRITICAL, UNKNOWN = "✓ Secure", "○ Advisory", "◆ Warning", "▲ Critical", "? Unknown"
MARKUP = "<script>document.title=1</script><img src=x>"

expect.set_options(timeout=1000 * PATIENCE_SECONDS)


@contextmanager
def chromium():
    path = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


class Tab:
    def __init__(self, browser, address, **options):
        self.context = browser.new_context(**{"viewport": {"width": 1366, "height": 768}} | options)
        self.page, self.address, self.errors, self.requests = self.context.new_page(), str(address), [], []
        self.page.set_default_timeout(1000 * PATIENCE_SECONDS)
        self.page.on(
            "console", lambda message: message.type in ("error", "warning") and self.errors.append(message.text)
        )
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.context.on("request", lambda request: self.requests.append(request.url))

    def __enter__(self):
        self.page.goto(self.address)
        return self

    def __exit__(self, failure, *_):
        self.context.close()
        if not failure:
            assert self.errors == [], self.errors
            assert [url for url in self.requests if not url.startswith((self.address, "data:", "blob:"))] == []

    def open(self, view):
        self.page.get_by_role("navigation").get_by_role("button", name=view, exact=True).click()
        return self.settled()

    def settled(self):
        expect(self.page.locator("[aria-busy]")).to_have_count(0)
        return self.page.locator("main")

    def visit_every_view(self):
        """Their texts, by title."""
        tabs = self.page.get_by_role("navigation").get_by_role("button")
        expect(tabs.first).to_be_visible()
        return {view: self.open(view).inner_text() for view in tabs.all_inner_texts()}

    def rows(self, table):
        return self.page.get_by_role("table", name=table, exact=True).locator("tbody tr")

    def press(self, button):
        self.page.get_by_role("button", name=button, exact=True).click()

    def sees(self, plan, verdict):
        expect(self.page.locator(f".tile[data-plan={plan}] .verdict")).to_have_text(verdict)

    def connect(self, token):
        self.page.get_by_role("dialog").get_by_label("Token").fill(token)
        self.press("Connect")

    def expect_refusals(self, *statuses):
        """The browser logs each of them as an error."""
        self.errors[:] = [error for error in self.errors if not any(str(status) in error for status in statuses)]

    def cells(self, table):
        expect(self.rows(table).first).to_be_visible()
        return [
            [" ".join(cell.split()) for cell in row.locator("td").all_inner_texts()] for row in self.rows(table).all()
        ]

    def download(self, button="Download CSV"):
        with self.page.expect_download() as started:
            self.press(button)
        return started.value.path().read_bytes()
