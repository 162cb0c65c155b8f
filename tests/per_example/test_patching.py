import pytest

from flwr_mvu.per_example.torch.patching import replaced


class Parent:
    @classmethod
    def name(cls):
        return cls.__name__


class Child(Parent):
    pass


@pytest.mark.parametrize("owner", [Parent, Child, Child()])
def test_an_attribute_is_put_back_as_it_was_after_an_error(owner):
    before = dict(vars(owner))

    def fail_within_the_block():
        with replaced(owner, "name", "other"):
            raise RuntimeError(owner.name)

    with pytest.raises(RuntimeError, match="other"):
        fail_within_the_block()
    assert dict(vars(owner)) == before
    assert Child.name() == "Child"
