"""Write docs/api.md from the docstrings: python -m docs.build_api"""

import inspect
import re
from pathlib import Path

import srcausal

PAGE = Path(__file__).with_name("api.md")
MAIN_NAMES = [
    "sr_ate",
    "SRResults",
    "sr_effects",
    "SREffects",
    "AIPW",
    "sets_from_graph",
    "simulate",
]


def to_markdown(docstring):
    """Turn a numpydoc docstring into Markdown."""
    prose, *sections = re.split(r"\n(\w[\w ]*)\n-{3,}\n", docstring)
    blocks = [prose.strip().replace("``", "`")]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        formatters = {
            "Examples": format_examples,
            "See Also": format_see_also,
            "References": format_references,
        }
        text = formatters.get(title, format_definitions)(body.strip())
        if title == "Returns":  # there is only one item, so it shares the line of its title
            blocks.append(f"**Returns** {text.removeprefix('- ')}")
        else:
            blocks += [f"**{title}**", text]
    return "\n\n".join(blocks)


def format_definitions(section):
    """Turn a section such as Parameters into a list. A list inside an item stays a list."""
    items = []
    for item in re.split(r"\n(?=\S)", section.replace("``", "`")):
        head, _, description = item.partition("\n")
        name, _, kind = head.partition(" : ")
        segments = re.split(r"^ +- ", description, flags=re.MULTILINE)
        text, *inner = (" ".join(segment.split()) for segment in segments)
        items.append(f"- `{name}`{f' ({kind})' if kind else ''}: {text}")
        items += [f"  - {line}" for line in inner]
    return "\n".join(items)


def format_see_also(section):
    return re.sub(r"^(\S+) : ", r"- `\1`: ", section.replace("``", "`"), flags=re.MULTILINE)


def format_references(section):
    return "\n".join(
        f"- {' '.join(citation.split())}" for citation in re.split(r"\.\. \[\d+\]", section)[1:]
    )


def format_examples(section):
    """Fence the paragraphs of an Examples section that are code."""
    return "\n\n".join(
        f"```pycon\n{paragraph}\n```"
        if paragraph.startswith(">>>")
        else paragraph.replace("``", "`")
        for paragraph in section.split("\n\n")
    )


def iter_public_objects():
    """Yield each public name, with its object and the level of its heading, in the page's order."""
    for name in MAIN_NAMES:
        public_object = getattr(srcausal, name)
        yield name, public_object, 2
        for member, value in vars(public_object).items() if inspect.isclass(public_object) else ():
            is_member = isinstance(value, property | staticmethod) or inspect.isfunction(value)
            if is_member and not member.startswith("_"):
                yield member, getattr(public_object, member), 3
    for title, module in (("datasets", srcausal.datasets), ("errors", srcausal.errors)):
        yield title, module, 2
        for name in module.__all__:
            yield name, getattr(module, name), 3


def format_signature(function):
    """Return a function's signature as text, without its annotations or ``self``."""
    signature = inspect.signature(function)
    unannotated = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(signature.replace(parameters=unannotated, return_annotation=signature.empty))


def format_entry(name, public_object, level):
    """Return the heading and text for one name. A long signature goes below the heading."""
    heading = f"{'#' * level} `{name}`"
    text = to_markdown(inspect.getdoc(public_object))
    if inspect.isfunction(public_object) or public_object is srcausal.AIPW:
        call = name + format_signature(public_object)
        if len(call) < 60:
            return f"{'#' * level} `{call}`\n\n{text}"
        wrapped = re.sub(r"(.{1,88}(?:,|$)) ?", r"\1\n    ", call).strip()
        return f"{heading}\n\n```text\n{wrapped}\n```\n\n{text}"
    return f"{heading}\n\n{text}"


def render_page():
    blocks = [
        "<!-- Made from the docstrings by `python3 dev.py docs`. Edit those. -->",
        "# API reference",
        "This page lists every public name. Anything else is private and may change.",
    ]
    blocks += [format_entry(*entry) for entry in iter_public_objects()]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render_page(), encoding="utf-8")
