"""Changes to a trainer's objects that last for one fit.

A front end wraps methods where its trainer has no hook at the right moment. Wrappers are set on the
instance, never on the class, and `undo` leaves the objects as they were.
"""

from collections.abc import Callable
from functools import partial
from typing import Any


class Patches:
    def __init__(self) -> None:
        self._undo: list[Callable[[], None]] = []

    def wrap(self, target: Any, name: str, wrapper: Callable[..., Any]) -> None:
        """Route a method through `wrapper(method, *args, **kwargs)`."""
        self._undo.append(_Wrapped(target, name, wrapper).remove)

    def once_after(self, target: Any, name: str, action: Callable[[], None]) -> None:
        """Do `action` when the next call of a method has returned."""

        def then_act(method: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
            self._undo.remove(wrapped.remove)
            wrapped.remove()
            method(*args, **kwargs)
            action()

        wrapped = _Wrapped(target, name, then_act)
        self._undo.append(wrapped.remove)

    def hide_from_pickles(self, target: Any) -> None:
        """Have `target` pickled as it would be without any `wrap`."""

        def state(method: Callable[[], Any] | None) -> dict[str, Any]:
            return _without_wrappers(method() if method else vars(target))

        self.wrap(target, "__getstate__", state)

    def on_undo(self, action: Callable[[], None]) -> None:
        self._undo.append(action)

    def set(self, target: Any, name: str, value: Any) -> None:
        self._undo.append(partial(setattr, target, name, getattr(target, name)))
        setattr(target, name, value)

    def undo(self) -> None:
        while self._undo:
            self._undo.pop()()


def _without_wrappers(attributes: dict[str, Any]) -> dict[str, Any]:
    """An object's attributes as they would be without any `Patches.wrap`, for pickling it."""
    plain = dict(attributes)
    for name in attributes:
        while isinstance(top := plain.get(name), _Wrapped):
            if top.was_set:
                plain[name] = top.inner
            else:
                del plain[name]
    return plain


class _Wrapped:
    """Several callbacks may wrap one method, and let go of it in any order."""

    def __init__(self, target: Any, name: str, wrapper: Callable[..., Any]) -> None:
        self._target, self._name, self._wrapper = target, name, wrapper
        is_optional = name == "__getstate__"  # objects lack it before Python 3.11
        self.inner: Any = getattr(target, name, None) if is_optional else getattr(target, name)
        self.was_set = name in vars(target)
        self.active = True
        vars(target)[name] = self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.active:
            return self._wrapper(self.inner, *args, **kwargs)
        return self.inner(*args, **kwargs)

    def remove(self) -> None:
        self.active, attributes = False, vars(self._target)
        while isinstance(top := attributes.get(self._name), _Wrapped) and not top.active:
            if top.was_set:
                attributes[self._name] = top.inner
            else:
                del attributes[self._name]
