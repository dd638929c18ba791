"""Users' text may be long. In quadratic time, each text here would take hours."""

import re
import signal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidreplay import InputError, load_config
from bidreplay.logs.text.dialect import looks_numeric
from bidreplay.logs.text.extra_rows import is_footer
from bidreplay.redaction import redact

LONG, MOST_SECONDS = 1_000_000, 30
SECRET_NAME = r"secret|passw(?:or)?d|credential|token|signature|(?:access|api|account)[._-]?key"
PIECES = ["://", "s3a://", "https://", "u:", "80/", "?k=", "token", "API_key", "a", *":/@?=&.'\n "]


@pytest.fixture(autouse=True)
def time_limit():
    """Fail a test that would hang. The limit is on CPU time, so a busy machine fails none."""
    earlier = signal.signal(signal.SIGVTALRM, lambda *_: pytest.fail("it takes quadratic time"))
    signal.setitimer(signal.ITIMER_VIRTUAL, MOST_SECONDS)
    yield
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, earlier)


def plain_redact(text):
    text = re.sub(r"(?<=://)[^\s/:@]*:(?!\d+/)[^\s@]*@", "***@", text)
    text = re.sub(r"(?i)\b((?:https?|s3[an]?|gs|s?ftp)://)[^\s/:@]+@", r"\1***@", text)
    text = re.sub(r"(://[^\s?]*\?)[\w.-]+=[^\s'\"]*", r"\1***", text)
    return re.sub(rf"(?i)((?:{SECRET_NAME})[\w.-]*=)[^\s,;&'\"]+", r"\1***", text)


@settings(max_examples=500)
@given(st.lists(st.sampled_from(PIECES), min_size=4, max_size=20).map("".join))
def test_redaction_equals_its_plain_version(text):
    assert redact(text) == plain_redact(text)


@pytest.mark.parametrize("piece", ["token", "://a:", "://", "https://a"])
def test_a_secret_is_found_after_a_long_name(piece):
    name = piece * LONG
    assert redact(f"{name} token=hunter2") == f"{name} token=***"


@pytest.mark.parametrize("start", ["", "---", "3 rows", "total", "total:", "report time:,"])
def test_a_padded_line_is_a_footer_only_if_nothing_follows(start):
    assert is_footer(start + " " * LONG)
    assert not is_footer(start + " " * LONG + "\n!")


def test_many_digits_and_a_letter_are_no_number():
    assert not looks_numeric(["1" * LONG + "x"])
    with pytest.raises(InputError, match="expected a ratio"):
        load_config({"campaigns.target_roas": "1" * LONG + "x"})
