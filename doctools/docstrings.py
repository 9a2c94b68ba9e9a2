"""The reference as Markdown, from the imported package.

Tools that read the source miss the estimators' docstrings, which are put together on import.
"""

import importlib
import inspect
import re
import textwrap

import sbcpn_xp

MODULES = [
    "sbcpn_xp",
    "sbcpn_xp.estimators",
    *(f"sbcpn_xp.{name}" for name in sbcpn_xp.__all__ if inspect.ismodule(getattr(sbcpn_xp, name))),
]
_SECTION = re.compile(r"^(Args|Attributes):\n((?:    .*\n?)+)", re.M)
_WIDTH = 88
# Users get these from the library and never build them. Only these members are promised.
_HANDED_OUT = {"Context": {"residuals", "rng", "sizes"}, "Subproblem": {"product", "prox"}}


def _markdown(thing):
    # A method may inherit its docstring, but a class's would be that of ABC.
    text = (
        inspect.cleandoc(thing.__doc__ or "") if inspect.isclass(thing) else inspect.getdoc(thing)
    )
    return (text or "").replace("``", "`")


def _entries(section):
    found = re.findall(r"^    (\w[\w, ]*): (.*(?:\n     .*)*)", section, re.M)
    return {name: " ".join(text.split()) for name, text in found}


def arguments(thing):
    """What the docstring says of each argument."""
    return _entries(dict(_SECTION.findall(_markdown(thing)))["Args"])


def _prose(thing):
    def definitions(section):
        return "".join(f"`{name}`\n:   {text}\n\n" for name, text in _entries(section[2]).items())

    return _SECTION.sub(definitions, _markdown(thing))


def _signature(name, function):
    """Without annotations, which name private aliases."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    text = f"{name}{inspect.Signature(parameters)}".replace("'", '"')
    return f"```python\n{textwrap.fill(text, _WIDTH, subsequent_indent='    ')}\n```"


def _members(kind, public):
    """Methods and properties, less those that a public base or scikit-learn explains."""
    explained = {name for base in kind.__mro__[1:] if base in public for name in dir(base)}
    ours = [base for base in kind.__mro__ if base.__module__.startswith("sbcpn_xp")]
    for name in sorted({name for base in ours for name in vars(base)} - explained):
        member = inspect.getattr_static(kind, name)
        if name.startswith("_") or name.endswith(("_request", "_routing")):
            continue
        if inspect.isfunction(member):
            yield name, _signature(name, member), _prose(member)
        elif isinstance(member, property) and member.__doc__:
            yield name, "", _prose(member)


def _entry(name, thing, public):
    if not inspect.isclass(thing):
        return [_signature(name, thing), _prose(thing)]
    if name in _HANDED_OUT:
        parts = [_SECTION.sub("", _markdown(thing))]
    elif inspect.isabstract(thing) or issubclass(thing, BaseException):
        parts = [_prose(thing)]
    else:
        parts = [_signature(name, thing), _prose(thing)]
    for member, *texts in _members(thing, public):
        if member in _HANDED_OUT.get(name, {member}):
            parts += [f"### {name}.{member}", *texts]
    return parts


def page(module_name):
    module = importlib.import_module(module_name)
    public = {name: getattr(module, name) for name in module.__all__}
    parts = [f"# {module_name}", _prose(module)]
    for name, thing in public.items():
        if not inspect.ismodule(thing):
            parts += [f"## {name}", *_entry(name, thing, public.values())]
    return "\n\n".join(filter(None, parts))
