"""Threads that start their tasks a little apart."""

import threading

import pytest

from saeppl.runtime.workers import Workers


def test_tasks_that_end_within_their_head_start_never_overlap():
    running, pause = threading.Lock(), threading.Event()

    def task(number):
        assert running.acquire(blocking=False)
        pause.wait(0.005)
        running.release()
        return number

    assert Workers(2).map(task, range(6), "", head_start=60) == list(range(6))


def test_tasks_that_outlast_their_head_start_run_together():
    meeting = threading.Barrier(2, timeout=60)

    def task(number):
        meeting.wait()
        return number

    assert Workers(2).map(task, range(6), "", head_start=0.001) == list(range(6))


def test_a_failure_stops_the_tasks_that_have_not_started():
    started = []

    def task(number):
        started.append(number)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        Workers(2).map(task, range(6), "", head_start=60)
    assert started == [0]
