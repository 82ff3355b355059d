"""Pools of threads that wait for storage. They are kept, since starting a thread takes longer than a small request."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache


def get_thread_pool(purpose: str, n_threads: int) -> ThreadPoolExecutor:
    """Return this process's pool for a purpose. Threads do not survive a fork, so a child gets new ones."""
    return _create_thread_pool(os.getpid(), purpose, n_threads)


@cache
def _create_thread_pool(process_id: int, purpose: str, n_threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(n_threads, f"xr-mueller-{purpose}")
