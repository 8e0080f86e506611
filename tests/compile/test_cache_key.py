"""Cached code of another release must never be loaded by mistake."""

from popmodels.compile.cache import fingerprint


def test_the_same_code_in_another_module_has_another_key():
    def key(module):
        scope = {"__name__": module}
        exec("def twice(x):\n    return 2 * x", scope)
        return fingerprint(scope["twice"])

    assert key("popmodels.here") == key("popmodels.here") != key("popmodels.there")
