"""Jobs that take turns on a few threads, so that an interrupt finds all about as far on."""

import threading
from collections import deque
from collections.abc import Callable


def take_turns(
    turn: Callable[[int], bool], count: int, threads: int, watch: Callable[[], None], pause: float
) -> None:
    """Call `turn` for each chain until it returns False, and `watch` from the caller's thread."""
    if count == 1:
        while turn(0):
            watch()
        return
    waiting, errors, stop = deque(range(count)), list[Exception](), threading.Event()

    def work(watch: Callable[[], None] = lambda: None) -> None:
        while not stop.is_set():
            try:
                index = waiting.popleft()
            except IndexError:
                return
            try:
                if turn(index):
                    waiting.append(index)
            except Exception as error:
                error.add_note(f"This stopped chain {index}, and so all the others.")
                errors.append(error)
                stop.set()
            watch()

    helpers = [
        threading.Thread(target=work, name="pymc-hug") for _ in range(min(threads, count) - 1)
    ]
    try:
        for helper in helpers:
            helper.start()
        work(watch)
        for helper in helpers:
            while helper.is_alive():
                helper.join(pause)
                watch()
    finally:
        stop.set()
        for helper in helpers:
            if helper.ident:
                helper.join()
    if errors:
        raise errors[0]
