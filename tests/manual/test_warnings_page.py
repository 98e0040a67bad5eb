"""The manual's page of warnings quotes every warning, and none that is gone."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[2]
SOURCES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8"))
    for folder in ("models", "priors")
    for path in sorted((ROOT / folder).rglob("*.py"))
}
FIRST_CELLS = re.findall(r'^\| (".*?") \|', (ROOT / "docs/warnings.md").read_text("utf-8"), re.M)
QUOTES = [quote for cell in FIRST_CELLS for quote in re.findall(r'"(.*?)"', cell)]

# The place of the message among each call's arguments.
MESSAGE_AT = {"warn": 0, "warnings.warn": 0, "Finding": 1, "warn_at_lines": 2}
# What only passes on a message that was worded elsewhere, and a note that is a plain result.
EXEMPT = ("escaped(message)", "{file}: {what}", "The posterior of {name} is {listing}")


def _text(node: ast.AST) -> str:
    """All the strings in some code, in order."""
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str) else ""
    return "".join(map(_text, ast.iter_child_nodes(node)))


def _is_in(quote: str, text: str) -> bool:
    return bool(re.search(".*".join(map(re.escape, quote.split(" … "))), text))


def _messages(tree: ast.Module) -> Iterator[tuple[ast.expr, str]]:
    """Each message, and its text with the latest of each variable that it names."""
    nodes = list(ast.walk(tree))
    assignments = sorted((n for n in nodes if isinstance(n, ast.Assign)), key=lambda n: n.lineno)
    for call in nodes:
        if isinstance(call, ast.Call) and ast.unparse(call.func) in MESSAGE_AT:
            message = call.args[MESSAGE_AT[ast.unparse(call.func)]]
            known = {ast.unparse(a.targets[0]): a for a in assignments if a.lineno < call.lineno}
            names = [n.id for n in ast.walk(message) if isinstance(n, ast.Name) and n.id in known]
            yield message, "".join(_text(known[name]) for name in names) + _text(message)


def test_every_quote_is_in_the_code():
    texts = [_text(tree) for tree in SOURCES.values()]
    gone = {quote for quote in QUOTES if not any(_is_in(quote, text) for text in texts)}
    assert gone == set()


def test_every_warning_is_quoted():
    missing = [
        f"{name}:{message.lineno}"
        for name, tree in SOURCES.items()
        for message, text in _messages(tree)
        if text  # otherwise it is worded in another function, and cannot be followed
        and not any(each in ast.unparse(message) for each in EXEMPT)
        and not any(_is_in(quote, text) for quote in QUOTES)
    ]
    assert missing == []
