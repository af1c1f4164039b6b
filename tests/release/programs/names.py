"""The public Python names. A release lists them, and any version says what it has under each.

A name is MODULE:ATTRIBUTE[.MEMBER]. It is looked up as a user's code would, so what it stands for may move
to any module, and an attribute may become a property.
"""

import contextlib
import dataclasses
import importlib.util
import inspect
import pkgutil
import typing

import rkrp
import rkrp_proto.v1

MODULES = [
    "rkrp",
    "rkrp.aio",
    "rkrp.client",
    "rkrp.cluster",
    "rkrp.dask",
    "rkrp.files",
    "rkrp.ray",
    "rkrp.report",
    "rkrp.status",
    "rkrp.stored",
    "rkrp.timeline",
    "rkrp_codes.code",
    "rkrp_codes.errors",
]
"""A release may lack those that came after it."""
UNLISTED = ["rkrp:__version__", "rkrp:dask", "rkrp:files", "rkrp:ray", "rkrp:timeline"]
PROCESS = "rkrp:LocalCluster.master"
"""Users meet its class only through a cluster."""
PRIVATE = {f"{PROCESS}.wait_until_listening"}
PROTOCOLS = {"__enter__", "__exit__", "__aenter__", "__aexit__", "__matmul__", "__rmatmul__", "_repr_html_"}
ANY_DEFAULT = "..."


def survey():
    """Describe every public name."""
    with _specimens() as specimens:
        names = [name for name in UNLISTED if hasattr(rkrp, name.partition(":")[2])]
        names += _generated_names()
        for module in map(importlib.import_module, filter(importlib.util.find_spec, MODULES)):
            names += [f"{module.__name__}:{name}" for name in _exports(module)]
        owners = [name for name in names if inspect.isclass(_find(name, specimens)) and "_pb2" not in name]
        for owner in [*owners, PROCESS]:
            names += [f"{owner}.{member}" for member in _members(_find(owner, specimens), specimens)]
        return {name: _facts(_find(name, specimens)) for name in names if name not in PRIVATE}


def describe(names):
    """Describe those of the names that exist."""
    found = {}
    with _specimens() as specimens:
        for name in names:
            with contextlib.suppress(ImportError, AttributeError):
                found[name] = _facts(_find(name, specimens))
    return found


@contextlib.contextmanager
def _specimens():
    """An instance of each class whose attributes are set only when one is made."""
    with (
        rkrp.LocalCluster(1) as cluster,
        rkrp.Client(cluster.address) as client,
        client.store([[1.0]]) as stored,
    ):
        yield {type(one): one for one in (cluster, client, stored, rkrp.AsyncClient(cluster.address))}


def _generated_names():
    for found in pkgutil.iter_modules(rkrp_proto.v1.__path__, "rkrp_proto.v1."):
        for name, value in vars(importlib.import_module(found.name)).items():
            if not name.startswith(("_", "GRPC_", "first_version")) and not inspect.ismodule(value):
                yield f"{found.name}:{name}"


def _exports(module):
    if hasattr(module, "__all__"):
        return module.__all__
    return [
        name
        for name, value in vars(module).items()
        if not name.startswith("_")
        and not isinstance(value, typing.TypeVar)
        and (
            getattr(value, "__module__", None) == module.__name__
            or typing.get_origin(value) is typing.Literal
            or (name.isupper() and isinstance(value, int | tuple) and name != "TYPE_CHECKING")
        )
    ]


def _members(owner, specimens):
    kind = owner if inspect.isclass(owner) else type(owner)
    names = {name for base in kind.__mro__ if base.__module__.startswith("rkrp") for name in vars(base)}
    names |= set(vars(specimens.get(kind, owner)))
    return sorted(name for name in names if name in PROTOCOLS or not name.startswith("_"))


def _find(name, specimens):
    module, _, path = name.partition(":")
    value = importlib.import_module(module)
    for part in path.split("."):
        value = getattr(specimens.get(value, value) if inspect.isclass(value) else value, part)
    return value


def _facts(value):
    """Under "has" is what may only grow, under "order" what may only grow at its end, and "is" is fixed."""
    if typing.get_origin(value) is typing.Literal:
        return {"has": typing.get_args(value)}
    if isinstance(value, tuple) and all(isinstance(item, str) for item in value):
        return {"has": value}
    if typing.is_typeddict(value):
        return {"has": sorted(value.__optional_keys__), "is": sorted(value.__required_keys__)}
    if inspect.isroutine(value):
        kind = "to be awaited" if inspect.iscoroutinefunction(value) else "a plain function"
        return {"is": kind, "parameters": _parameters(value)}
    if not inspect.isclass(value) or not value.__module__.startswith("rkrp") or "_pb2" in value.__module__:
        return {}
    if issubclass(value, Exception):
        return {"has": [base.__name__ for base in value.__mro__], "is": getattr(value, "status", None)}
    facts = {} if value is rkrp.StoredMatrix else {"parameters": _parameters(value)}
    if dataclasses.is_dataclass(value):
        facts["order"] = [field.name for field in dataclasses.fields(value)]
        facts["has"] = ["a hash"] if value.__hash__ else []
    elif issubclass(value, tuple):
        facts["is"] = value._fields  # one more would break `product, report = ...`
    return facts


def _parameters(function):
    found = {}
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind is parameter.VAR_KEYWORD:
            passed_on = {"position": None, "by_name": True, "default": ANY_DEFAULT}
            found = dict.fromkeys(_passed_on(function, parameter), passed_on) | found
        elif parameter.kind is parameter.VAR_POSITIONAL:
            found["*"] = {"position": None, "by_name": False, "default": ANY_DEFAULT}
        else:
            found[name] = {
                "position": None if parameter.kind is parameter.KEYWORD_ONLY else position,
                "by_name": parameter.kind is not parameter.POSITIONAL_ONLY,
                "default": _default(parameter),
            }
    return found


def _default(parameter):
    if parameter.default is parameter.empty:
        return None
    return ANY_DEFAULT if inspect.isroutine(parameter.default) else repr(parameter.default)


def _passed_on(function, parameter):
    """The names that a ** parameter stands for."""
    if function is rkrp.AsyncClient:
        return _parameters(rkrp.Client)
    annotation = parameter.annotation
    if isinstance(annotation, str) and annotation.startswith("Unpack["):
        annotation = eval(annotation, inspect.unwrap(function).__globals__)
    if typing.get_origin(annotation) is typing.Unpack:
        return typing.get_args(annotation)[0].__annotations__
    return ["**"]
