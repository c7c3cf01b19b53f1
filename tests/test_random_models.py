"""On random models of the whole flow language, heads are conserved and all methods agree."""

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from support.agreement import disagreements
from support.rough_models import rough_model


@pytest.mark.filterwarnings("ignore::sakino.SakinoWarning")
@settings(max_examples=5, phases=[Phase.generate])
@given(st.integers(0, 10**6))
def test_all_methods_agree(seed):
    assert max(disagreements(rough_model(seed, people=20_000), runs=40).values()) < 1
