"""TOML from another party is measured before it is parsed."""

import tomllib

import pytest
import tomli_w

from flwr_mvu.toml_text import parse_toml

DEEP = ".".join("a" * 5000)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{DEEP} = 1", "dotted key"),
        (f"[{DEEP}]", "dotted key"),
        (f"[[{DEEP}]]", "dotted key"),
        (f"x = {{ {DEEP} = 1 }}", "dotted key"),
        (" . ".join(['"="', "'#'"] * 50) + " = 1", "dotted key"),
        *(
            (f"x = {string}\n{DEEP} = 1", "dotted key")
            for string in ('"\\\\"', "'\\'", '""""a""""', "''''a'''''", '"""\\""""', "1 # '''")
        ),
        ("x = " + "[" * 5000, "nested"),
        ("x = " + "{a=" * 5000, "nested"),
        ("x = " + '["]",' * 50, "nested"),
        ("".join(f"k{n}.a.b.c.d.e.f.g.h.i = 1\n" for n in range(6000)), "keys and values"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_costly_shape_is_refused_unparsed(text, cause, monkeypatch):
    monkeypatch.setattr(tomllib, "loads", lambda _: pytest.fail("It was parsed."))
    with pytest.raises(ValueError, match=cause):
        parse_toml(text)


def test_a_long_name_over_many_keys_is_refused_before_it_is_flattened():
    text = f"[{'a' * 10**5}]\n" + "".join(f"k{n} = 1\n" for n in range(100))
    with pytest.raises(ValueError, match="characters together"):
        parse_toml(text)


@pytest.mark.parametrize("multiline", [False, True])
def test_what_strings_and_comments_hold_does_not_count(multiline):
    noise = f"{DEEP} [[[[ {'{' * 40} ''' \"\"\" # \\ \n" * 2
    table = {noise: noise, "floats": [0.5] * 100, "a": {"b": {"c": [{"d": 1}]}}}
    text = f"# {DEEP}\n" + tomli_w.dumps(table, multiline_strings=multiline)
    assert parse_toml(text) == table


@pytest.mark.parametrize("path", [r"C:\Users\me\a.csv", r"D:\data\a.csv", "C:\\"])
def test_a_backslash_in_double_quotes_is_named(path):
    with pytest.raises(ValueError, match="single quotes"):
        parse_toml(f'a = 1\ndata = "{path}"\n')
    assert parse_toml(f"data = '{path}'") == {"data": path}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a = 1\rb = 2\r", "old Mac"),
        ("```toml\r\na = 1\r\n```", "a chat has added"),
        ("a = 1\r\nb =\xa02\r\n", "line 2.*no-break space"),
    ],
)
def test_what_an_editor_or_a_chat_has_added_is_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_toml(text)
