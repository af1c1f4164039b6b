"""Debian's Chromium, headless, on a page of the dashboard."""

import os
import shutil

import pytest
from selenium import webdriver

from tests.rig.clusters import wait_until


class Browser:
    """Skips the test if Chromium is missing, but fails it if CI is set."""

    def __init__(self):
        program, driver = shutil.which("chromium"), shutil.which("chromedriver")
        if not (program and driver):
            (pytest.fail if os.environ.get("CI") else pytest.skip)("install chromium and chromium-driver")
        options = webdriver.ChromeOptions()
        options.binary_location = program
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        for flag in (
            "--headless",
            "--no-sandbox",  # which root cannot have
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--window-size=1360,1000",
        ):
            options.add_argument(flag)
        # With the driver named, Selenium fetches none.
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(driver))

    def open(self, url):
        self.driver.get("about:blank")
        self.complaints()
        self.driver.get(url)

    def texts(self, selector):
        """Of the elements that match and are on show, all read at one moment."""
        script = """return [...document.querySelectorAll(arguments[0])]
            .filter((each) => each.checkVisibility()).map((each) => each.textContent)"""
        return self.driver.execute_script(script, selector)

    def wait_for(self, selector, text=""):
        """Return the text of the first such element that holds this."""
        return wait_until(lambda: [each for each in self.texts(selector) if text in each])[0]

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def complaints(self):
        """Errors in scripts and breaches of the content security policy, since the last time."""
        return [entry["message"] for entry in self.driver.get_log("browser") if entry["source"] != "network"]

    def close(self):
        self.driver.quit()
