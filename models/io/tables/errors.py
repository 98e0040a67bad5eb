"""Conversion of a table's errors to standard deviations, from multiples or variances."""

import re

import numpy as np

from ..conventions import sigmas_in

_SQUARED = re.compile(
    r"(?i)(?:σ|sig|sd|std)\w*\s*(?:\^2|\*\*2|²)|(?<![a-z])var(?:iance)?s?(?![a-z]|.(?:cov|fac))"
)
_ONE_SIGMA = re.compile(r"(?i)(?<![\d.])(?:1|one)[-_ ]?(?:σ|sig|sd|std)|68(?:\.\d+)? ?%")
_OF_ERRORS = re.compile(r"(?i)uncertaint|error|σ|sigma|\bsd|confidence")
_OF_OTHER_THINGS = re.compile(r"(?i)outlier|ellipse|reject|remov|exclu|discard|clip|signific|% of")
# A clause of these words alone can only be about all the table's errors.
_PLAIN = re.compile(
    r"(?i)(?:[\W\d_]|\b(?:all|the|notes?|are|is|at|as|in|of|and|to|given|quoted|reported|listed|"
    r"formal|estimates|represent|correspond|rates?|velocit(?:y|ies)|uncertaint(?:y|ies)|errors?|"
    r"bars|one|two|three|sd|variances?|confidence|ci|levels?|intervals?|limits|[cm]?m|yr)\b"
    r"|σ|sigmas?)*+"
)


def as_sd(
    errors: np.ndarray, name: str, column_notes: list[str], notes: list[str], where: str
) -> np.ndarray:
    """Convert errors to one sd, by their column's name, else its notes, else the table's notes."""
    clauses = _clauses(column_notes) or _clauses(notes)
    kinds = {_error_kind(name)} if _error_kind(name) else set(map(_error_kind, clauses))
    doubts = [
        c
        for c in clauses
        if _error_kind(c) != (1, 1) and (len(kinds) > 1 or not _PLAIN.fullmatch(c))
    ]
    doubts += re.findall(r"(?i).*(?:σ|sigma|sig|sd|std)[\s_]*2(?!\d).*", name)  # 2σ, or σ²?
    if doubts and not _error_kind(name):
        raise ValueError(
            f"{where}: {doubts[0]!r} leaves in doubt how many standard deviations it holds. Add "
            "(1σ), (2σ) or (variance) to its name, or pass sigmas= to tc.read_stations."
        )
    multiple, power = next(filter(None, kinds), (1, 1))
    return (np.sqrt(np.abs(errors)) if power == 2 else errors) / multiple


def _clauses(notes: list[str]) -> list[str]:
    """Return the clauses of the notes that state a multiple or a power of the errors' sd."""
    text = re.sub(r"(?i)standard (?:deviation|error)s?", "sd", "\n".join(notes))
    return [
        clause.strip()
        for clause in re.split(r"[;\n]|\. ", text)
        if _OF_ERRORS.search(clause)
        if any(
            _error_kind(p) and not _OF_OTHER_THINGS.search(p) for p in re.split(",| and ", clause)
        )
    ]


def _error_kind(text: str) -> tuple[float, int] | None:
    """Return the multiple and the power of the standard deviation that a text speaks of."""
    kind = sigmas_in(text), 2 if _SQUARED.search(text) else 1
    return kind if kind != (1, 1) or _ONE_SIGMA.search(text) else None
