"""The report's HTML. All text that passes through here is escaped."""

import base64
import html
from collections.abc import Iterable
from typing import Any

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; }
body { max-width: 1200px; margin: 0 auto; padding: 1rem 1.5rem 3rem; }
h1 { margin-bottom: .2rem; overflow-wrap: anywhere; }
h2 { margin: 2rem 0 .3rem; border-bottom: 1px solid #d9dde1; font-size: 1.2rem; }
img { max-width: 100%; height: auto; } p { margin: .3rem 0; } .note { color: #566070; }
.good, .bad, .unknown { padding: .5rem .8rem; border-left: 4px solid; margin: .6rem 0; }
.good { background: #eaf6ee; border-color: #2b7a45; } .bad { background: #fdeeee; border-color: #b3261e; }
.unknown { background: #f1f3f5; border-color: #566070; }
table { border-collapse: collapse; } th, td { text-align: left; vertical-align: top; padding: .15rem 1.2rem .15rem 0; }
th { font-weight: 600; } td { overflow-wrap: anywhere; } summary { cursor: pointer; margin-top: .8rem; }
"""


def text(value: Any) -> str:
    if isinstance(value, dict):
        value = "; ".join(f"{key}: {each}" for key, each in value.items())
    return html.escape(", ".join(map(str, value)) if isinstance(value, list) else str(value))


def table(rows: Iterable[tuple[str, Any]]) -> str:
    return (
        "<table>" + "".join(f"<tr><th>{text(key)}</th><td>{text(value)}</td></tr>" for key, value in rows) + "</table>"
    )


def section(title: str, content: bytes | str, caption: str = "") -> str:
    """`content` is a picture, or the reason why there is none."""
    if isinstance(content, str):
        return f'<h2>{title}</h2><p class="note">{text(content)}</p>'
    picture = f'<img alt="{title}" src="data:image/png;base64,{base64.b64encode(content).decode()}">'
    return f'<h2>{title}</h2><p class="note">{text(caption)}</p>{picture}'


def grid(titles: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    head = "".join(f"<th>{text(each)}</th>" for each in titles)
    body = "".join("<tr>" + "".join(f"<td>{text(each)}</td>" for each in row) + "</tr>" for row in rows)
    return f"<table><tr>{head}</tr>{body}</table>"
