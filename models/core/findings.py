"""What a user should know before trusting a fit."""

from dataclasses import dataclass
from typing import Literal


class FitWarning(UserWarning):
    """A fit is doubtful."""


@dataclass(frozen=True)
class Finding:
    """One observation about a fit, in plain words, and what to do about it.

    A ``"problem"`` says not to use the result, and a ``"caution"`` to read it with care:
    ``tc.fit`` warns of both. A ``"note"`` appears in the report only.
    """

    level: Literal["problem", "caution", "note"]
    summary: str
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.summary} {self.advice}".strip()
