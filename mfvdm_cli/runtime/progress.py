"""Messages and progress on standard error: a bar on a terminal, sparse plain lines in a log."""

import sys
import time
from collections.abc import Generator, Iterator
from typing import Any, TypeVar

Result = TypeVar("Result")

BAR_DELAY_SECONDS = 0.5
LINE_INTERVAL_SECONDS = 15.0
SILENCE_SECONDS = 30.0


def duration(seconds: float) -> str:
    """Such as 40 s, 12 min or 3.5 h."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Console:
    """Work that ends quickly shows nothing, and does not even import the bar."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._last_news = self._last_line = time.monotonic()

    def break_silence(self) -> None:
        """Learning goes on for as long as it gains, in many short pieces of which none shows progress."""
        now = time.monotonic()
        since = self._last_news
        if self._bar is None and now - self._last_line >= max(SILENCE_SECONDS, (now - since) / 4):
            self.write(f"Still at work after {duration(now - since)}")
            self._last_news = since

    def write(self, text: str) -> None:
        self._last_news = self._last_line = time.monotonic()
        if self._bar is not None:
            self._bar.write(text, file=sys.stderr)
        elif sys.stderr is not None:
            print(text, file=sys.stderr, flush=True)

    def track(self, results: Iterator[Result], total: int, label: str) -> Generator[Result, None, None]:
        """Pass `results` on, showing how far they have come."""
        label = label[:1].upper() + label[1:]
        if sys.stderr is not None and sys.stderr.isatty():
            return self._with_bar(results, total, label)
        return self._with_lines(results, total, label)

    def close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _with_bar(self, results: Iterator[Result], total: int, label: str) -> Generator[Result, None, None]:
        due = time.monotonic() + BAR_DELAY_SECONDS
        bar = None
        try:
            for done, result in enumerate(results, start=1):
                if bar is not None:
                    bar.update()
                elif self._bar is None and done < total and time.monotonic() >= due:
                    bar = self._bar = _new_bar(label, done, total)
                yield result
        finally:
            if bar is self._bar:
                self.close_bar()

    def _with_lines(self, results: Iterator[Result], total: int, label: str) -> Generator[Result, None, None]:
        start = time.monotonic()
        due = start + LINE_INTERVAL_SECONDS
        for done, result in enumerate(results, start=1):
            now = time.monotonic()
            if now >= due and done < total:
                seconds_left = (now - start) * (total - done) / done
                self.write(f"{label}: {100 * done // total}%, about {duration(seconds_left)} left")
                # The gaps widen, so that an hour's work takes a screenful and not hundreds of lines.
                due = now + max(LINE_INTERVAL_SECONDS, (now - start) / 4)
            yield result


def _new_bar(label: str, done: int, total: int) -> Any:
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
    return tqdm(desc=label, initial=done, total=total, bar_format=layout, leave=False, dynamic_ncols=True)
