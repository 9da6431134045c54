"""The limit on BLAS threads."""

from threadpoolctl import threadpool_info, threadpool_limits

from hoij._runtime.blas import serial_blas


def threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_limits_that_overlap_restore_the_users_setting():
    with threadpool_limits(2, "blas"):
        before, first, second = threads(), serial_blas(10), serial_blas(10)
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert 1 in threads()
        second.__exit__(None, None, None)
        assert threads() == before
