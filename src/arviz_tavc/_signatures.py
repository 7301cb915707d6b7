"""List the keywords of ``**kwargs: Unpack[...]`` in a signature, so that `help` shows them."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, Unpack, get_args, get_origin, get_type_hints

Function = TypeVar("Function", bound=Callable[..., Any])


def spelled_out(*sources: Callable[..., Any]) -> Callable[[Function], Function]:
    """Return a decorator that puts each keyword in the signature, with its default in `sources`.

    The function itself stays as it is, and still gets only the keywords that were given. Those
    that no source knows belong to another package, and stay in ``**kwargs``.
    """
    defaults = {
        name: parameter.default
        for source in sources
        for name, parameter in inspect.signature(source).parameters.items()
    }

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *named, rest = signature.parameters.values()
        assert get_origin(rest.annotation) is Unpack
        hints = get_type_hints(get_args(rest.annotation)[0])
        keywords = [
            inspect.Parameter(name, rest.KEYWORD_ONLY, default=defaults[name], annotation=hint)
            for name, hint in hints.items()
            if name in defaults
        ]
        passed_on = [] if hints.keys() <= defaults.keys() else [rest.replace(annotation=Any)]
        signature = signature.replace(parameters=[*named, *keywords, *passed_on])
        function.__signature__ = signature  # type: ignore[attr-defined]
        return function

    return decorate
