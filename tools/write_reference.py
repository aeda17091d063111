"""Writes docs/reference.md from the public docstrings. Run from the project's root."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import surveyfit as sf
from surveyfit._display.result import Result

PAGE = Path("docs/reference.md")


def signature(name: str, item: Any) -> str:
    own = inspect.signature(item)
    bare = [p.replace(annotation=p.empty) for p in own.parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def described(item: Any) -> str:
    whole, _, example = (inspect.getdoc(item) or "").partition("Example:\n")
    text, _, rest = whole.partition("Args:\n")
    example = example and f"```pycon\n{textwrap.dedent(example)}\n```"
    arguments, _, after = rest.partition("\n\n")
    bullets = re.sub(r"(?m)^    (\w+): ", r"- `\1`: ", re.sub(r"\n {8}", " ", arguments))
    return "\n\n".join(part.strip() for part in (text, bullets, after, example) if part.strip())


def members(owner: type) -> Iterator[str]:
    for name, item in vars(owner).items():
        if not name.startswith("_") and (inspect.isfunction(item) or isinstance(item, property)):
            call = name if isinstance(item, property) else signature(name, item)
            summary = " ".join((item.__doc__ or "").split("\n\n")[0].split())
            yield f"- `.{call}`" + (f": {summary}" if summary else "")


def entry(name: str, item: Any) -> str:
    own = [*members(item)] if inspect.isclass(item) else []
    is_error = inspect.isclass(item) and issubclass(item, Exception)
    call = [] if is_error else [f"`{signature(name, item)}`"]
    return "\n\n".join(filter(None, [f"### {name}", *call, described(item), "\n".join(own)]))


def descendants(base: type) -> Iterator[type]:
    yield base
    for child in sorted(base.__subclasses__(), key=lambda each: each.__name__):
        yield from descendants(child)


def is_called(item: Any) -> bool:
    """Results are exported only for annotations, so their constructors are not shown."""
    return not (inspect.ismodule(item) or (inspect.isclass(item) and issubclass(item, Result)))


def reference() -> str:
    parts = ["# Reference", "`tools/write_reference.py` writes this page from the docstrings."]
    for title, module in (
        ("", sf),
        ("datasets.", sf.datasets),
        ("plot.", sf.plot),
        ("presets.", sf.presets),
    ):
        items = ((name, getattr(module, name)) for name in module.__all__)
        parts.append(f"## surveyfit.{title}".rstrip("."))
        parts += [entry(title + name, item) for name, item in items if is_called(item)]
    parts += ["## Every design", "\n".join(members(sf.Design.__mro__[1])), "## Results"]
    exported = [kind for kind in descendants(Result) if kind.__name__ in sf.__all__]
    names = ", ".join(f"`sf.{kind.__name__}`" for kind in exported)
    parts.append(
        f"Analyses return these, and nothing else builds them. For annotations, use {names}."
    )
    for kind in descendants(Result):
        if own := "\n".join(members(kind)):
            parent = "" if kind is Result else f" It has all that `{kind.__mro__[1].__name__}` has."
            parts += [f"### {kind.__name__}", (kind.__doc__ or "").split("\n\n")[0] + parent, own]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
