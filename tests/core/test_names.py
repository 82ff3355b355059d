"""Names of elements. Most rules are in the doctests of the module, and in the tests of layouts and readers."""

import pytest

from xr_mueller import MuellerError
from xr_mueller._core.names import order_elements


@pytest.mark.parametrize("gaps", ["none", "edge", "planned", "any"])
def test_names_without_any_element_are_refused(gaps):
    with pytest.raises(MuellerError, match="No name in the file is that of an element"):
        order_elements(["Psi", "Delta"], "the file", gaps)
