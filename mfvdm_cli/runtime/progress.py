"""Messages and progress on standard error: a bar on a terminal, and a few plain lines in a log file."""

import sys
import time
from collections.abc import Generator, Iterator
from typing import Any, TypeVar

Result = TypeVar("Result")

# A bar appears only for work that has taken this long.
BAR_DELAY_SECONDS = 0.5
# A log file gets a line of progress no more often than this.
LINE_INTERVAL_SECONDS = 15.0
# After this long without any line, the user is told that work is still going on.
SILENCE_SECONDS = 30.0
# Both intervals grow to this share of the time that has passed. An hour's work then fills one screen, and
# not hundreds of lines.
_INTERVAL_SHARE_OF_ELAPSED = 0.25


def format_duration(seconds: float) -> str:
    """Word a duration in a fitting unit, such as 40 s, 12 min or 3.5 h."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 100 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


class Console:
    """The writer of messages and progress. Work that ends quickly shows no progress, nor imports the bar."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._last_line_time = time.monotonic()
        # This is the time of the last line that said more than "Still at work".
        self._last_news_time = self._last_line_time

    def break_silence(self) -> None:
        """Say that work is still going on, if nothing has been said for a while.

        Fitting goes on for as long as it improves, in many pieces that are each too short to show progress.
        """
        now = time.monotonic()
        seconds_without_news = now - self._last_news_time
        interval_seconds = max(SILENCE_SECONDS, _INTERVAL_SHARE_OF_ELAPSED * seconds_without_news)
        if self._bar is None and now - self._last_line_time >= interval_seconds:
            self._write_line(f"Still at work after {format_duration(seconds_without_news)}")

    def write(self, text: str) -> None:
        """Write a line, above the bar if one is showing."""
        self._write_line(text)
        self._last_news_time = self._last_line_time

    def track(self, results: Iterator[Result], total: int, label: str) -> Generator[Result, None, None]:
        """Pass the `results` on, and show under `label` how many of the `total` have come."""
        label = label[:1].upper() + label[1:]
        if sys.stderr is not None and sys.stderr.isatty():
            return self._track_with_bar(results, total, label)
        return self._track_with_lines(results, total, label)

    def close_bar(self) -> None:
        """Remove the bar from the terminal, if one is showing."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _write_line(self, text: str) -> None:
        self._last_line_time = time.monotonic()
        if self._bar is not None:
            self._bar.write(text, file=sys.stderr)
        elif sys.stderr is not None:
            print(text, file=sys.stderr, flush=True)

    def _track_with_bar(
        self, results: Iterator[Result], total: int, label: str
    ) -> Generator[Result, None, None]:
        bar_due_time = time.monotonic() + BAR_DELAY_SECONDS
        # One map may run while another is being read. Only the first that is slow gets a bar.
        own_bar = None
        try:
            for done, result in enumerate(results, start=1):
                if own_bar is not None:
                    own_bar.update()
                elif self._bar is None and done < total and time.monotonic() >= bar_due_time:
                    own_bar = _open_bar(label, done, total)
                    self._bar = own_bar
                yield result
        finally:
            if own_bar is self._bar:
                self.close_bar()

    def _track_with_lines(
        self, results: Iterator[Result], total: int, label: str
    ) -> Generator[Result, None, None]:
        start_time = time.monotonic()
        line_due_time = start_time + LINE_INTERVAL_SECONDS
        for done, result in enumerate(results, start=1):
            now = time.monotonic()
            if now >= line_due_time and done < total:
                elapsed_seconds = now - start_time
                seconds_left = elapsed_seconds * (total - done) / done
                self.write(f"{label}: {100 * done // total}%, about {format_duration(seconds_left)} left")
                line_due_time = now + max(LINE_INTERVAL_SECONDS, _INTERVAL_SHARE_OF_ELAPSED * elapsed_seconds)
            yield result


def _open_bar(label: str, done: int, total: int) -> Any:
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
    return tqdm(desc=label, initial=done, total=total, bar_format=layout, leave=False, dynamic_ncols=True)
