"""The page in Chromium, on real processes."""

import contextlib
import json
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import scipy.sparse

import rkrp
from tests.rig.browser import Browser
from tests.rig.clusters import FaultyCluster, wait_until
from tests.rig.crowd import Crowd, tiled
from tests.rig.pages import get, pool_at

MARKUP = "<img src=x onerror=alert(1)><b id=injected>"
WELL = "All 3 workers are well"


@pytest.fixture(scope="module")
def browser():
    with contextlib.closing(Browser()) as browser:
        yield browser


@pytest.fixture(scope="module")
def shared_cluster():
    with FaultyCluster(workers=3, dashboard=True) as cluster:
        yield cluster


@pytest.fixture
def page(browser, cluster):
    browser.open(cluster.dashboard_url)
    browser.wait_for("#headline")
    yield browser
    assert browser.complaints() == []


def open_job(page, job_id):
    wait_until(lambda: page.texts(f"[data-job='{job_id}']"))
    page.driver.execute_script("arguments[0].click()", page.find(f"[data-job='{job_id}']"))
    page.wait_for("#job h2", job_id)


def test_a_frozen_worker_is_named_until_it_thaws(page, cluster):
    page.wait_for("#headline", WELL)
    cluster.workers[1].freeze()
    page.wait_for(".verdict li", "silentworker-2 frozen or cut off")
    page.wait_for("#worker-list tbody tr:first-child", "worker-2silent")
    wait_until(lambda: page.driver.title.startswith("1 of 3 workers needs attention"))
    cluster.workers[1].thaw()
    page.wait_for("#headline", WELL)


def test_tiles_fill_in_and_the_one_from_parity_is_marked(page, cluster, client, rng):
    a, b = rng.standard_normal((2, 64, 64))
    cluster.misbehave(cluster.workers, hold=True)
    seen = []
    with ThreadPoolExecutor(1) as thread:
        try:
            code = rkrp.Code(m=2, n=1, parity=1, refill=False)
            job = thread.submit(client.multiply, a, b, code=code, progress=seen.append)
            tasks = wait_until(lambda: seen and len(seen[-1].tasks) == 3 and seen[-1].tasks)
            first, _, parity = (cluster.named(t.worker) for t in sorted(tasks, key=lambda t: t.index))
            page.wait_for("#job .title", "running 0%")
            cluster.misbehave([first])
            page.wait_for("#job .title", "running 50%")
            cluster.misbehave([parity])
            assert job.result().report.recovered_blocks == 1
        finally:
            cluster.misbehave(cluster.workers)
    page.wait_for("#job .key", "1 done1 from parity")
    page.wait_for(".cost", "Tiles from parity1")
    assert len(page.texts("#job .lanes text")) == 3


def test_every_kind_of_job_is_drawn(page, client, rng):
    a, stack = rng.standard_normal((90, 90)), rng.standard_normal((40, 30, 30))
    with client.store(a) as stored:
        for left, right, options, words in [
            (a.T, a, {}, "90 × 90 by 90 × 90 · float64"),
            (a, a, {"code": rkrp.Code("nonsystematic", m=2, n=1)}, "nonsystematic"),
            (scipy.sparse.random_array((900, 900), density=0.01, rng=rng), np.ones((900, 9)), {}, "sparse"),
            (stack, stack, {}, "batch of 40"),
            (stored, a[0], {}, "stored"),
        ]:
            open_job(page, client.multiply(left, right, **options).report.job_id)
            page.wait_for("#job .title", words)
            page.wait_for("#job .grid")
        page.wait_for("#stored tbody tr", "worker-1worker-2worker-3")


def test_a_failed_job_shows_its_cause_and_no_entry(page, cluster, client):
    with pytest.raises(OverflowError, match=r"7\.77e\+20"):
        client.matmul(np.array([[777 * 10**9]]), np.array([[10**9]]))
    page.wait_for("#job-list .job", "does not fit in int64")
    job = next(job for job in pool_at(cluster.dashboard_url)["jobs"] if job["status"] == "OUT_OF_RANGE")
    open_job(page, job["id"])
    page.wait_for("#job .cause", "OUT_OF_RANGE an entry of the product does not fit")
    assert "e+20" not in json.dumps(job) + get(cluster.dashboard_url, f"api/jobs/{job['id']}").text


def test_the_token_leaves_the_address_bar_and_is_otherwise_asked_for(page, cluster):
    assert cluster.token not in page.driver.current_url
    page.driver.refresh()
    page.wait_for("#headline")
    page.driver.execute_script("sessionStorage.clear()")
    page.driver.refresh()
    page.wait_for("#login")
    assert "worker-1" not in page.driver.page_source
    page.find("#token").send_keys("wrong\n")
    page.wait_for("#refusal", "refused")
    page.find("#token").send_keys(f"{cluster.token}\n")
    page.wait_for("#worker-list", "worker-1")


def test_a_wrong_worker_is_named_and_the_page_outlives_the_master(page, cluster, client, rng):
    a = rng.standard_normal((60, 60))
    cluster.misbehave(cluster.workers[:1], add=1.0)
    client.matmul(a, a, code=rkrp.Code(m=3, n=1, parity=0))
    page.wait_for(".verdict li", "wrongworker-1 1 result failed the check")
    page.wait_for("#job-list .job", "survived1 wrong")
    cluster.master.terminate()
    assert cluster.master.wait() == 0
    page.wait_for("#connection", "No answer from the master")
    cluster.master.restart()
    page.wait_for("#headline", WELL)
    page.wait_for("#job-list", "No job has come yet")
    assert page.texts("#connection") == ["Live"]


def test_names_and_errors_stay_text(page, client):
    with contextlib.ExitStack() as held:
        held.callback(client.store(np.eye(4), name=MARKUP).delete)
        page.wait_for("#stored .name", MARKUP)
        assert not page.texts("main img, #injected")
    crowd = Crowd(0)
    crowd.workers.append(crowd.join(MARKUP))
    crowd.end(crowd.begin(tiled(1, 1), ["rejected"]), "ABORTED", MARKUP)
    with crowd.served() as url:
        page.open(url)
        for place in (".verdict", "#worker-list .name", "#job-list", "#job .cause"):
            page.wait_for(place, MARKUP)
        assert not page.texts("main img, #injected")


def test_a_large_pool_puts_trouble_first_and_draws_few_elements(browser):
    crowd = Crowd(200)
    crowd.begin(tiled(56, 56), ["won"] * 2800 + ["running"] * 200)
    crowd.set_state(crowd.workers[150], "silent")
    with crowd.served() as url:
        browser.open(url)
        browser.wait_for("#job .key", "2,800 done200 running136 waiting")
        assert browser.texts("#worker-list .name")[:3] == ["node-151", "node-1", "node-2"]
        assert len(browser.texts("#job path")) < 30
        browser.find("#search").send_keys("node-200")
        wait_until(lambda: browser.texts("#worker-list .name") == ["node-200"])
    assert browser.complaints() == []


def test_another_sites_page_can_neither_read_nor_frame_it(browser):
    with Crowd(1).served() as url, http_page() as elsewhere:
        browser.open(elsewhere)
        script = """const [url, done] = arguments, frame = document.createElement("iframe");
            frame.src = url;
            frame.onload = () => fetch(url + "api/pool").then(() => done("read"), () => done("refused"));
            document.body.append(frame);"""
        assert browser.driver.execute_async_script(script, url) == "refused"
        browser.driver.switch_to.frame(0)
        assert "connection" not in browser.driver.execute_script("return [...document.all].map((e) => e.id)")
        browser.driver.switch_to.default_content()


@contextlib.contextmanager
def http_page():
    """Any page at another port, with no policy of its own."""
    with (
        ThreadingHTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as server,
        ThreadPoolExecutor(1) as thread,
    ):
        thread.submit(server.serve_forever)
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()
