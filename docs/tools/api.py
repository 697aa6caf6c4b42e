"""Teach the API pages' parser about pytree classes, `Any`, and examples that have no heading."""

import inspect
import re

import griffe


def _informative(annotation):
    words = set(re.findall(r"\w+", str(annotation)))
    if "Any" not in words:
        return annotation
    return "Callable" if str(annotation).startswith("Callable") and "None" not in words else None


class Pytrees(griffe.Extension):
    def on_class(self, *, cls, **_):
        """Take the signature from the live class, as its `__init__` is written at run time."""
        if not any(re.search(r"\b(pytree|dataclass)\b", str(d.value)) for d in cls.decorators):
            return
        parameters = [
            griffe.Parameter(
                p.name,
                kind=griffe.ParameterKind[p.kind.name.lower()],
                default=None if p.default is p.empty else repr(p.default),
            )
            for p in inspect.signature(griffe.dynamic_import(cls.path)).parameters.values()
        ]
        cls.set_member(
            "__init__",
            griffe.Function(
                "__init__", parameters=griffe.Parameters(griffe.Parameter("self"), *parameters)
            ),
        )

    def on_function(self, *, func, **_):
        """Show no type that is only `Any`: the text says what such an argument takes."""
        for parameter in func.parameters:
            parameter.annotation = _informative(parameter.annotation)
        func.returns = _informative(func.returns)
        if func.returns is None and func.docstring:  # or a dash would follow the missing type
            func.docstring.value = func.docstring.value.replace("Returns:\n    ", "**Returns:** ")

    def on_attribute(self, *, attr, **_):
        attr.annotation = _informative(attr.annotation)

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            example = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
            obj.docstring.value = example.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
