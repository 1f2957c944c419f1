"""A Griffe extension that shows annotations on the API page as the source has them.

The page is made by importing vmjax, which spells an alias out or loses its name.
"""

import ast
import dataclasses
import inspect
import textwrap

import griffe


def definition(value):
    return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]


def written(value):
    """The annotations of a function's parameters, or of a dataclass's fields."""
    if not isinstance(value, type):
        parts = ast.walk(definition(value).args)
        pairs = [(a.arg, a.annotation) for a in parts if isinstance(a, ast.arg)]
    else:
        bases = filter(dataclasses.is_dataclass, reversed(value.__mro__))
        lines = [line for base in bases for line in definition(base).body]
        fields = [line for line in lines if isinstance(line, ast.AnnAssign)]
        pairs = [(field.target.id, field.annotation) for field in fields]
    return {name: ast.unparse(kind).strip("'") for name, kind in pairs if kind}


class AsWritten(griffe.Extension):
    def on_function_instance(self, *, node, func, **_):
        if not isinstance(node, griffe.ObjectNode):
            return
        made = func.name == "__init__" and dataclasses.is_dataclass(node.parent.obj)
        try:
            annotations = written(node.parent.obj if made else node.obj)
        except (OSError, TypeError):  # It has no source.
            return
        for parameter in func.parameters:
            text = annotations.get(parameter.name)
            # A private alias is a setting's names, which are better spelt out.
            if text and not any(word.startswith("_") for word in text.split()):
                parameter.annotation = text
