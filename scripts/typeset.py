"""An MkDocs hook that turns TeX into MathML, which browsers show with no script."""

import html
import logging
import re

from latex2mathml.converter import convert

log = logging.getLogger("mkdocs.hooks.typeset")

# How the Arithmatex extension marks $...$ and $$...$$.
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(content, page, **_):
    """Whatever would show as raw TeX is a warning, and so fails a strict build."""
    name = page.file.src_uri

    def typeset(match):
        tag, tex = match[1], html.unescape(match[2])
        # The converter knows this layout only by its other name.
        tex = tex.replace("{aligned}", "{align*}")
        math = convert(tex, display="block" if tag == "div" else "inline")
        if unknown := re.findall(r"\\[A-Za-z]+|<mi>&</mi>", math):
            log.warning("%s: cannot typeset %s in %s", name, unknown[0], tex)
        return f'<{tag} class="arithmatex">{math}</{tag}>'

    content = MARKED.sub(typeset, content)
    prose = re.sub(r"<(code|math)\b.*?</\1>", "", content, flags=re.S)
    if stray := re.search(r".{0,40}\$.{0,40}", prose):
        log.warning(
            "%s: $$ needs a paragraph of its own, or $ a mate: %s", name, stray[0]
        )
    return content
