import pytest

from tests.fuzz.inputs import TARGETS, load


@pytest.mark.parametrize("name", TARGETS)
def test_each_seed_gets_past_its_parser_and_has_the_properties_that_the_fuzzer_checks(name):
    target = load(name)
    assert target.SEEDS and target.WORDS
    assert [seed for seed in target.SEEDS if not target.check(seed)] == []
    assert not target.check(b"")
