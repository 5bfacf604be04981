"""All that exists only for programs written against earlier releases.

`moves.py` lists every old name. This import hook serves them, each with a `DeprecationWarning`. It
imports nothing until an old name is used, and `gal_det/__init__.py` installs it, so it is there in
any process that unpickles one.
"""

import sys
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

from gal_det._compat.moves import MEMBERS, MOVES

_TOP = "gal_det."


def _warn(old: str, new: str, level: int = 3) -> None:
    advice = "is kept only for earlier programs" if "._compat." in new else f"is now {new}"
    warnings.warn(f"{old} {advice}.", DeprecationWarning, stacklevel=level)


def _listed(module: str) -> dict[str, tuple[str, str]]:
    """By old name, the module that has it now and its name there."""
    homes = MOVES.get(module.removeprefix(_TOP), {}).items()
    words = ((_TOP + home, word.partition("=")) for home, names in homes for word in names.split())
    return {old: (home, new or old) for home, (old, _, new) in words}


def _home(module: str, name: str) -> tuple[ModuleType, str] | None:
    listed = _listed(module)
    if name in listed:
        return import_module(listed[name][0]), listed[name][1]
    if "*" in listed and not name.startswith("__"):
        home = import_module(listed["*"][0])
        return (home, name) if hasattr(home, name) else None
    return None


def _old_name(module: ModuleType, name: str) -> object:
    """A module's `__getattr__`."""
    if name == "__all__":  # for `import *`
        listed = _listed(module.__name__)
        rest = import_module(listed.pop("*")[0]) if "*" in listed else module
        return [*listed, *(own for own in vars(rest) if not own.startswith("_"))]
    if not (found := _home(module.__name__, name)):
        raise AttributeError(f"module '{module.__name__}' has no attribute '{name}'")
    _warn(f"{module.__name__}.{name}", f"{found[0].__name__}.{found[1]}")
    return getattr(*found)


class _GoneModule(ModuleType):
    """Patching a name, as a program's tests may, patches it where it lives now."""

    def __setattr__(self, name: str, value: object) -> None:
        if isinstance(value, _GoneModule) or not (found := _home(self.__name__, name)):
            return super().__setattr__(name, value)
        vars(self).setdefault("_unpatched", {}).setdefault(name, getattr(*found))
        return setattr(*found, value)

    def __delattr__(self, name: str) -> None:
        if name not in vars(self).get("_unpatched", ()):
            return super().__delattr__(name)
        return setattr(self, name, vars(self)["_unpatched"][name])


class _GoneLoader:
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _GoneModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_old_name, module)
        _warn(module.__name__, _listed(module.__name__).get("*", ("._compat.",))[0])


class _OldMember:
    """A method or attribute that a class no longer has: the one of that name in `members.py`."""

    def __init__(self, owner: str, name: str) -> None:
        self._owner, self._name = owner, name

    def _member(self) -> property:
        _warn(f"{self._owner}.{self._name}", "._compat.", level=4)
        return getattr(getattr(import_module("gal_det._compat.members"), self._owner), self._name)

    def __get__(self, instance: object, owner: type | None = None) -> object:
        return self._member().__get__(instance, owner)


class _OldField(_OldMember):
    def __set__(self, instance: object, value: object) -> None:
        self._member().__set__(instance, value)


class _LivingLoader:
    """For a module that is still there, but has lost names. Its own loader may be a zip file's."""

    def __init__(self, name: str, loader: Loader) -> None:
        self._name, self._loader = name, loader

    def __getattr__(self, name: str) -> object:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        if _listed(self._name):
            vars(module)["__getattr__"] = partial(_old_name, module)
        for owner, names in MEMBERS.get(self._name.removeprefix(_TOP), {}).items():
            for name, is_field, _ in (word.partition("=") for word in names.split()):
                member = (_OldField if is_field else _OldMember)(owner, name)
                setattr(getattr(module, owner), name, member)


class _Finder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        own = name.removeprefix(_TOP)
        if own == name or not (own in MOVES or own in MEMBERS):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin and spec.loader:  # a folder of old bytecode alone has neither
            spec.loader = _LivingLoader(name, spec.loader)  # type: ignore[assignment]
            return spec
        is_package = any(old.startswith(f"{own}.") for old in MOVES)
        return ModuleSpec(name, _GoneLoader(), is_package=is_package)  # type: ignore[arg-type]


def install() -> None:
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
