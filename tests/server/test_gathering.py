import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.protocol.block import Block
from chipwatch.server.gathering import Gathering
from chipwatch_sim import Scenario


@given(st.lists(st.integers(1, 150), max_size=60), st.sampled_from([1, 77, 200, 5000]))
def test_no_estimate_waits_and_no_sample_waits_for_over_20_ms_of_signal(sizes, interval):
    config = Scenario().session_config(publish_interval_s=interval / 10_000)
    gathering, computed, sent = Gathering(), [], 0
    for size in sizes:
        block = Block(sent, np.tile(np.arange(sent, sent + size), (2, 1)))
        sent += size
        if not gathering.add(block):
            (whole,) = gathering.take(block)
            computed += whole.forces[0].tolist()
            gathering.begin_after(whole, sent, config)
        assert len(computed) // interval == sent // interval and sent - len(computed) < 200
    computed += [value for rest in gathering.take() for value in rest.forces[0]]
    assert computed == list(range(sent))


def test_the_block_between_two_estimates_waits():
    gathering, blocks = Gathering(), [Block(index, np.zeros((2, 100))) for index in (100, 200, 300)]
    gathering.begin_after(blocks[0], 200, Scenario().session_config())
    assert [gathering.add(block) for block in blocks[1:]] == [True, False]
