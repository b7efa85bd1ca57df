from lsketch.kernels.load import LoadWatch


def test_threads_are_used_while_they_gain_left_while_they_stall_and_tried_again():
    now, threaded = [0.0], []
    watch = LoadWatch(lambda: now[0])

    def share_threaded(cost, calls):
        def call(seconds, together):
            now[0] += seconds
            threaded.append(together)

        for _ in range(calls):
            watch.run("job", lambda together: call(cost if together else 0.002, together))
        return sum(threaded[-500:]) / 500

    assert share_threaded(0.001, 600) == 1
    assert share_threaded(0.008, 1000) < 0.02
    assert share_threaded(0.001, 3000) == 1
