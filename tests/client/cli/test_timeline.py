import itertools
from xml.etree import ElementTree

import pytest

from rkrp import timeline
from tests.client.cli.reports import plan, report, task

EVERY_KIND = [
    task("w1"),
    task("w2", raw=False, end=5),
    task("w3", fate="failed", error="it died"),
    task("w4", fate="rejected"),
    task("w5", end=5, fate="cancelled"),
    task("w1", 3, 4, refill=True, index=8),
]


def draw(report):
    return ElementTree.fromstring(timeline.svg(report))


def bars(picture):
    return [box for box in picture.findall("{*}rect") if box.find("{*}title") is not None]


def texts(picture):
    return [label.text for label in picture.findall("{*}text")]


def edges(box):
    x, y, width, height = (float(box.get(name)) for name in ("x", "y", "width", "height"))
    return x, y, x + width, y + height


def test_kinds_and_fates_are_told_apart():
    picture = draw(report(EVERY_KIND))
    raw, refill, parity, failed, *_ = bars(picture)
    assert len({bar.get("fill") for bar in (raw, parity, failed)}) == 3
    assert failed.findtext("{*}title") == "raw 0: failed after 1.00 s (it died)"
    assert refill.findtext("{*}title").startswith("refill 8")
    discs = [box for box in picture.findall("{*}rect") if box.get("width") == box.get("height")]
    colours = {
        disc.get("fill")
        for bar, disc in itertools.product(bars(picture), discs)
        if edges(disc)[0] < edges(bar)[2] < edges(disc)[2]
        and edges(bar)[1] < edges(disc)[3] - 5 < edges(bar)[3]
    }
    assert len(colours) == 3


def test_the_line_is_where_the_race_ended():
    picture = draw(report(EVERY_KIND))
    label = next(label for label in picture.findall("{*}text") if label.text == "decoding begins")
    assert float(label.get("x")) == pytest.approx(edges(bars(picture)[-1])[2], abs=0.2)


def test_hundreds_of_tasks_stay_apart_and_in_the_picture():
    tasks = [
        task(f"w{worker}", 1 + turn / 3, 1.5 + turn / 3, group=turn % 4, index=worker)
        for worker, turn in itertools.product(range(40), range(10))
    ]
    picture = draw(report(tasks, plan=plan(slices=4)))
    boxes = list(map(edges, bars(picture)))
    assert len(boxes) == 400
    assert all(0 < left < right < float(picture.get("width")) for left, _, right, _ in boxes)
    assert all(0 < top < bottom < float(picture.get("height")) for _, top, _, bottom in boxes)
    for one, other in itertools.combinations(boxes, 2):
        assert min(one[2], other[2]) <= max(one[0], other[0]) or min(one[3], other[3]) <= max(
            one[1], other[1]
        )
    assert any("slice 3" in bar.findtext("{*}title") for bar in bars(picture))


def test_a_long_queue_does_not_squeeze_the_race():
    [bar] = bars(draw(report([task("w1", 501, 505)], queue_seconds=500)))
    assert float(bar.get("width")) > 300


@pytest.mark.parametrize("seconds", [0, 1e-4])
def test_a_job_with_no_tasks(seconds):
    empty = report([], plan=None, upload_seconds=0, race_seconds=0, download_seconds=seconds)
    assert "A job with no race" in texts(draw(empty))


def test_names_stay_text():
    picture = draw(report([task("</text><script>&\x00\x1b", fate="failed", error="<a>\x07")]))
    assert "</text><script>&??" in texts(picture)
    assert {element.tag.rpartition("}")[2] for element in picture.iter()} == {
        "svg",
        "title",
        "rect",
        "polyline",
        "text",
    }


def test_the_png_has_the_svgs_bars():
    image = pytest.importorskip("matplotlib.image")
    from matplotlib.colors import to_hex

    drawn = report([*EVERY_KIND, task(r"$\nonsense$ 工")])
    timeline.save("race.png", drawn)
    pixels, picture = image.imread("race.png"), draw(drawn)
    scale = pixels.shape[1] / float(picture.get("width"))
    for bar in bars(picture):
        _, top, right, bottom = edges(bar)
        assert to_hex(pixels[int((top + bottom) / 2 * scale), int((right - 20) * scale)]) == bar.get("fill")
