"""Memory that one job has freed is given to the next, and never sooner."""

import asyncio
import math

import pytest

from rkrp_master.engine import slab_cache
from rkrp_master.engine.slab_cache import SlabCache

SIZE = 4 << 20


async def marks_found(cache, count):
    """Allocate some slabs, and return the byte that each began with. New memory is zero."""
    await asyncio.sleep(0)
    return sorted(int(slab[0]) for slab in [cache.allocate(SIZE) for _ in range(count)])


def test_a_slab_is_reused_only_once_its_last_view_has_gone():
    async def check():
        cache = SlabCache(10 * SIZE)
        view = cache.allocate(SIZE)[:64].view(float).reshape(2, 4).T.data
        view.obj.T.view("u1")[0, 0] = 7
        assert await marks_found(cache, 2) == [0, 0]
        del view
        assert await marks_found(cache, 3) == [0, 0, 7]

    asyncio.run(check())


def test_the_oldest_slabs_go_when_too_many_are_idle_and_all_go_in_time(monkeypatch):
    async def check():
        cache = SlabCache(2 * SIZE)
        slabs = [cache.allocate(SIZE) for _ in range(3)]
        for mark in (1, 2, 3):
            slabs.pop()[0] = mark
        await asyncio.sleep(0)
        monkeypatch.setattr(slab_cache, "IDLE_SECONDS", 0)
        assert await marks_found(cache, 3) == [0, 2, 3]
        await asyncio.sleep(0)
        await asyncio.sleep(0.001)  # a timer that is due after the cache's own
        assert await marks_found(cache, 3) == [0, 0, 0]

    asyncio.run(check())


def test_an_array_too_large_to_be_cached_still_displaces_idle_slabs():
    async def check():
        cache = SlabCache(2 * SIZE)
        cache.allocate(SIZE)[0] = 1
        await asyncio.sleep(0)
        cache.allocate(3 * SIZE)
        assert await marks_found(cache, 1) == [0]

    asyncio.run(check())


def test_a_lack_of_memory_is_the_error_that_clients_are_told_of():
    with pytest.raises(MemoryError):
        SlabCache(math.inf).allocate(2**60)
