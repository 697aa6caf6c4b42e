"""The progress bar."""

from typing import Any


class _Silent:
    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def update(self, count: int) -> None:
        pass


def progress_bar(show: bool | None, total: int, unit: str, initial: int = 0) -> Any:
    """Open a bar on stderr. With `show=None` it appears on a terminal, once work proves long."""
    if show is False:
        return _Silent()
    from tqdm import tqdm

    options = {"disable": None, "delay": 2, "leave": False} if show is None else {}
    return tqdm(total=total, initial=initial, unit=unit, **options)
