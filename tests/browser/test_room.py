import pytest

from benchmarks.room import crowd, own_result

pytestmark = pytest.mark.slow


def test_a_room_of_thirty_each_get_their_own_result(server):
    seeds = range(500, 530)
    visits, _ = crowd(server, seeds)
    assert [seen.errors for seen in visits] == [[]] * 30
    assert all(own_result(seen, seed) for seen, seed in zip(visits, seeds, strict=True))
