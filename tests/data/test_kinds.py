import dataclasses
import json

import pytest

from lsketch.data.kinds import KINDS
from lsketch.errors import InputError


@pytest.mark.parametrize("kind", KINDS)
def test_every_option_is_plain_and_explained(kind):
    data = KINDS[kind](path="constructing/reads/nothing")
    options = {field.name: getattr(data, field.name) for field in dataclasses.fields(data)}
    assert json.loads(json.dumps(options)) == options
    explained = "".join(base.__doc__ or "" for base in type(data).__mro__)
    assert all(f" {name}: " in explained for name in options)


@pytest.mark.parametrize(
    ("kind", "where"), [("reviews", "yelp.com"), ("graphs", "snap.stanford"), ("matrices", ".npy")]
)
def test_kinds_without_a_sample_say_where_to_get_data(kind, where):
    with pytest.raises(InputError, match="--data.path") as error:
        KINDS[kind]().read()
    assert where in str(error.value)
