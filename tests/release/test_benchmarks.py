import inspect

import repairable as rp
from support import ROOT, python

# These take no time of their own, or are timed within another row.
UNTIMED = {"get_threads", "set_threads", "set_limits", "target", "series", "parallel", "k_out_of"}


def test_every_public_call_has_a_row_in_make_compare():
    code = f"""
    import sys
    sys.path.insert(0, {str(ROOT)!r})
    from benchmarks.suite.public_calls import CALLS
    print(*CALLS)
    """
    public = {name: getattr(rp, name) for name in rp.__all__}
    calls = {name for name, x in public.items() if callable(x) and not inspect.isclass(x)}
    for name, x in public.items():
        if inspect.isclass(x) and not issubclass(x, Warning):
            own = (m for m, _ in inspect.getmembers(x, inspect.isroutine) if m[0] != "_")
            inherited = dir(rp.Chain) if x is rp.PrismChain else ()
            calls |= {f"{name}.{method}" for method in own if method not in inherited}
    assert calls - UNTIMED - set(python(code).split()) == set()
