from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from flora_hf.app.cli.main import main
from flora_hf.app.files.markdown import markdown, plain
from flora_hf.app.studies.grid import Method, Sweep
from flora_hf.app.studies.results import Record, ResultFile

NAME = r"<b>*a*</b> [x](y) `c` _d_ ~~e~~ \| &amp; <!-- /report --> #"


def shown(text):
    """The text of each cell, heading and paragraph, with a mark for any markup but our own."""
    blocks = [token for token in MarkdownIt().enable(["table", "strikethrough"]).parse(text) if token.type == "inline"]
    ours = ("text", "code_inline")
    return [
        "".join(part.content if part.type in ours or part.content == "<br>" else "MARKUP" for part in block.children)
        for block in blocks
    ]


@given(st.text("a1 _*`\\|<>[]()!&#;~\n", max_size=12).map("a{}".format))
def test_any_name_stays_text(name):
    assert shown(f"## {plain(name)}\n\n{markdown([{'x': plain(name)}])}")[::2] == [" ".join(name.split())] * 2


def test_every_name_in_a_report_stays_text(tmp_path, capsys):
    method = Method(NAME, {}, {NAME: [NAME, "2"]}, [0], None, {NAME: NAME}, True, None)
    file = ResultFile(tmp_path / "toy.jsonl", Sweep(NAME, Path(), {}, NAME, [method]))
    for stage, value, status in (("trial", NAME, "finished"), ("trial", "2", "diverged"), ("final", NAME, "finished")):
        file.write(
            Record(NAME, stage, {NAME: value}, 0, status, {"do_train": True}, {}, None, {"eval_loss": 1.0}, {}, {})
        )
    main(["report", str(file.path)])
    texts = shown(capsys.readouterr().out)
    assert sum(NAME in text for text in texts) >= 7
    assert not any("MARKUP" in text for text in texts)
    (page := tmp_path / "page.md").write_text("<!-- report: toy -->\n<!-- /report -->\n")
    pages = [(main(["report", str(file.path), "--into", str(page)]), page.read_text()) for _ in range(2)]
    assert pages[0] == pages[1]
