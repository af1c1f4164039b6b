"""What a case is: one product, with a choice on every axis along which users' products differ.

To add an axis, give `Case` or `Operand` a field, act on it in trial.py, and teach oracle.py whatever it
changes in the promise. If it cannot go with some other choice, add a rule to `RULES`.
"""

from dataclasses import dataclass, replace

from tests.differential.axes import Axes, axis
from tests.differential.faults import FAULTS, MOMENTS
from tests.differential.kinds import KINDS
from tests.differential.values import FORMS, NONFINITE, PATTERNS, SIZES

DTYPES = {"float64": 8, "float32": 6, "float16": 1, "complex128": 2, "complex64": 2, "bool": 2}
DTYPES |= {"int64": 6, "int32": 1, "int8": 1, "uint8": 1, "uint64": 1}
OUTS = {f"out={name}": 1 for name, kind in KINDS.items() if kind.writable}


@dataclass(frozen=True, repr=False)
class Operand(Axes):
    kind: str = axis({name: kind.weight for name, kind in KINDS.items()})
    dtype: str = axis(DTYPES)
    pattern: str = axis(PATTERNS)
    """How floating-point entries are distributed."""
    bits: int = axis({4: 3, 12: 2, 27: 2, 33: 1, 62: 0.5})
    """The size of integer entries, as far as the dtype allows."""
    nonzeros: str = axis({"all": 4, "a third": 2, "a hundredth": 2, "a band": 2})
    nonfinite: str | None = axis({None: 20} | dict.fromkeys(NONFINITE, 1))
    held: str | None = axis({None: 14, "stored": 2, "stored.T": 1, "stored.H": 1, "kept": 1})
    """How it comes to be on the cluster before the job, if it does."""
    named: bool = axis([False, True])


@dataclass(frozen=True, repr=False)
class Case(Axes):
    seed: int = 0
    """Picks the exact shapes, the entries and the faulty worker."""
    pins: tuple[str, ...] = ()
    """The choices that were made in place of the seed's, such as "transport=grpc"."""
    size: str = axis({name: size.weight for name, size in SIZES.items()})
    form: str = axis({"matrix @ matrix": 12} | {form: 1 for form in FORMS if form != "matrix @ matrix"})
    a: Operand = Operand()
    b: Operand = Operand()
    alike: str | None = axis({None: 1, "in dtype": 1, "in all but entries": 1})
    """How far b is like a. Many paths are taken only if both are sparse, say, or both integers."""
    aliasing: str | None = axis({None: 16, "x.T @ x": 3, "x @ x": 1, "out is a": 1})
    result: str = axis({"returned": 14, "kept": 2, "named": 2} | OUTS)
    tolerance: str = axis({"default": 5, "loose": 1, "tight": 1, "inf": 2})
    scheme: str = axis(
        {"systematic": 12, "replicated": 3, "nonsystematic": 2, "orthopoly": 0.5, "polynomial": 0.5}
    )
    grid: tuple[int, int, int] | None = axis({None: 9, (2, 1, 1): 1, (2, 2, 2): 1, (1, 3, 1): 1})
    """The m, n and parity of a fixed code."""
    refill: bool = axis({True: 12, False: 1})
    transport: str = axis({"shared memory": 4, "grpc": 4, "grpc to the master": 1, "dask": 1})
    memory: str = axis({"ample": 2, "small": 1})
    fault: str | None = axis({None: 12} | {name: fault.weight for name, fault in FAULTS.items()})
    moment: str = axis(MOMENTS)

    @classmethod
    def of(cls, seed, *pins):
        """The case that a seed stands for."""
        if unknown := set(pins) - cls.every_choice():
            raise ValueError(f"no axis has the choice {unknown.pop()!r}: see tests/differential/cases.py")
        case = replace(cls.draw(seed, pins), seed=seed, pins=pins)
        for rule in RULES:
            case = rule(case)
        return case

    @property
    def replay(self):
        """The command that runs it alone."""
        pins = "".join(f" --pin '{pin}'" for pin in self.pins)
        return f'make differential ARGS="--seed {self.seed} --cases 1 --verbose{pins}"'

    def with_operands(self, change):
        return replace(self, a=change(self.a), b=change(self.b))

    @property
    def dimensions(self):
        """How many each operand has."""
        return tuple(len(side) for side in FORMS[self.form])


# Each rule turns a combination that the manual does not offer, or that would take too long, into a near one.


def operands_are_as_alike_as_drawn(case):
    b = {None: case.b, "in dtype": replace(case.b, dtype=case.a.dtype), "in all but entries": case.a}
    return replace(case, b=b[case.alike])


def dask_has_only_plain_jobs(case):
    if case.transport != "dask":
        return case
    case = case.with_operands(lambda x: replace(x, held=None))
    return replace(
        case,
        result="returned",
        memory="ample",
        aliasing=None if case.aliasing == "out is a" else case.aliasing,
        fault=case.fault if case.fault and FAULTS[case.fault].on_dask else None,
        moment="before",
    )


def large_jobs_test_the_memory_limit(case):
    if not SIZES[case.size].large:
        return case
    if case.transport == "dask":
        return replace(case, size="medium")
    return replace(case, memory="small", grid=None)


def numpy_is_too_slow_for_many_large_integers(case):
    if case.size != "many tiles":
        return case
    return case.with_operands(lambda x: replace(x, bits=min(x.bits, 12)))


def hypersparse_operands_are_compressed_along_their_short_side(case):
    if case.size != "hypersparse":
        return case
    a = replace(case.a, kind=case.a.kind if case.a.kind in ("csr", "coo") else "csr")
    b = replace(case.b, kind=case.b.kind if case.b.kind in ("csc", "coo") else "csc")
    a, b = replace(a, held=a.held and "stored"), replace(b, held=b.held and "stored.T")
    return replace(case, a=a, b=b, form="matrix @ matrix", aliasing=case.aliasing and "x.T @ x")


def aliased_operands_are_alike(case):
    if not case.aliasing:
        return case
    if case.aliasing != "x.T @ x" and not SIZES[case.size].may_be_square:
        return replace(case, aliasing=None)
    a, kind = case.a, KINDS[case.a.kind]
    if case.aliasing == "out is a":
        dtype = a.dtype if a.dtype[0] in "fc" else "int64"
        dtype = (
            "float32" if dtype == "float16" and KINDS[case.b.kind].sparse else dtype
        )  # SciPy has no halves
        a = replace(a, kind=a.kind if kind.reopen else "memmap", dtype=dtype, held=None)
        fault = None if case.fault == "short deadline" else case.fault  # whose rehearsal would overwrite a
        return replace(
            case, a=a, b=replace(case.b, dtype=dtype), form="matrix @ matrix", result="returned", fault=fault
        )
    a = a if kind.transposes or a.held else replace(a, kind="array")
    form = "batch @ batch" if case.form == "batch @ batch" and not kind.sparse else "matrix @ matrix"
    return replace(case, a=a, b=a, form=form)


def operands_fit_their_kinds(case):
    def fitted(x, dimensions):
        kind = KINDS[x.kind]
        if kind.sparse and x.dtype == "float16":
            x = replace(x, dtype="float32")
        slow = kind.slow and case.size not in ("tiny", "small")
        if slow or (kind.sparse and dimensions != 2):
            x = replace(x, kind="csr" if kind.sparse and dimensions == 2 else "array")
        if case.size == "empty" or dimensions > 2 or (dimensions == 1 and x.held != "kept"):
            x = replace(x, held=None)
        return x

    return replace(case, a=fitted(case.a, case.dimensions[0]), b=fitted(case.b, case.dimensions[1]))


def only_matrices_and_vectors_are_kept(case):
    keepable = case.size != "empty" and max(case.dimensions) == 2
    return case if keepable or case.result not in ("kept", "named") else replace(case, result="returned")


def choices_with_no_effect_are_not_shown(case):
    def plain(x):
        x = replace(x, named=x.named and bool(x.held))
        if x.dtype[0] in "fc":
            return replace(x, bits=Operand.bits)
        return replace(x, pattern=Operand.pattern, nonfinite=None)

    timed = case.fault and FAULTS[case.fault].strike
    return replace(case.with_operands(plain), moment=case.moment if timed else Case.moment)


RULES = [
    operands_are_as_alike_as_drawn,
    dask_has_only_plain_jobs,
    large_jobs_test_the_memory_limit,
    numpy_is_too_slow_for_many_large_integers,
    hypersparse_operands_are_compressed_along_their_short_side,
    aliased_operands_are_alike,
    operands_fit_their_kinds,
    only_matrices_and_vectors_are_kept,
    choices_with_no_effect_are_not_shown,
]
