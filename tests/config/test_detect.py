import pytest

from streampipe.config.detect import source_for


@pytest.mark.parametrize(
    "settings",
    [
        [("format", "csv"), ("format.fields", "a, b")],
        [("format.fields", "a"), ("format", "csv"), ("format.fields", "b")],
    ],
)
def test_a_setting_may_be_a_list(tmp_path, settings):
    (path := tmp_path / "a.csv").write_text("1,2\n")
    others = [("format.delimiter", ";"), ("format.delimiter", ","), ("types.a", "text")]
    source = source_for([str(path)], settings + others)
    assert list(source.format_spec.fields) == ["a", "b"]
    assert (source.format_spec.delimiter, source.types) == (",", {"a": "text"})
