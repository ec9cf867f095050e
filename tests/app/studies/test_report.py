import json
import random
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from sacrebleu.metrics import BLEU

from flora_hf.app.cli.main import main
from flora_hf.app.studies.bootstrap import paired_difference
from flora_hf.app.studies.grid import Method, Sweep
from flora_hf.app.studies.results import Record, ResultFile
from flora_hf.app.tasks.metrics import Bleu, from_rows


def test_bleu_of_any_selection_of_rows_is_sacrebleus():
    chance = random.Random(0)
    texts = [" ".join(chance.choices("abc.", k=chance.randrange(9))) for _ in range(80)]
    predictions, references = texts[:40], texts[40:]
    rows = np.array(Bleu(keep_in_memory=True).by_row(predictions, references)["bleu"])
    for count in (3, 10, 40, 90):
        picked = chance.choices(range(40), k=count)
        expected = BLEU().corpus_score([predictions[row] for row in picked], [[references[row] for row in picked]])
        assert from_rows("bleu", rows[picked]) == pytest.approx(expected.score)


def test_the_interval_is_paired_and_agrees_with_the_normal_one():
    generator = np.random.default_rng(0)
    theirs, gains = generator.normal(30, 20, 400), generator.normal(0.5, 1, 400)
    found = paired_difference("rouge1", [theirs + gains - 1, theirs + gains + 1], [theirs])
    margin = 1.96 * gains.std() / 400**0.5
    assert found == pytest.approx((gains.mean(), gains.mean() - margin, gains.mean() + margin), abs=0.15 * margin)


@pytest.fixture
def results(tmp_path):
    def method(name, grid=(), seeds=(0,), **paper):
        return Method(
            name, {}, {"learning_rate": list(grid)} if grid else {}, list(seeds), None, paper, bool(paper), None
        )

    def add(name, stage, lr=None, seed=0, status="finished", hits=None, **figures):
        point, settings = {"learning_rate": lr} if lr else {}, {"do_train": name != "Untrained"}
        scores = {"test_accuracy": np.mean(hits)} if hits else {}
        by_row = {"accuracy": hits} if hits else {}
        file.write(Record(name, stage, point, seed, status, settings, {}, None, figures | scores, {}, by_row))

    methods = [
        method("Untrained"), method("Naive", seeds=[0, 1], score="34.0"),
        method("A|B", ["1", "2", "4"], [0, 1], score="9"), method("Wild"), method("Half", ["1", "2"]), method("Later"),
    ]  # fmt: skip
    file = ResultFile(tmp_path / "toy.jsonl", Sweep("Toy", Path(), {}, "Naive", methods))
    add("Untrained", "final", eval_loss=4.0)
    for seed, (naive, ours) in enumerate([(2.0, 2.2), (3.0, 3.3)]):
        add("Naive", "final", seed=seed, eval_loss=naive, hits=[100, 100])
        add("A|B", "final", "1", seed, eval_loss=ours, hits=[100, 0])
    add("A|B", "trial", "1", eval_loss=2.2)
    add("A|B", "trial", "2", eval_loss=2.5)
    add("A|B", "trial", "4", status="diverged", eval_loss=float("nan"))
    add("Naive", "cost", peak_tensor_mib=1200, train_rows_per_second=2)
    add("A|B", "cost", "1", peak_tensor_mib=600, train_rows_per_second=3)
    add("Wild", "final", status="diverged", eval_loss=float("inf"))
    add("Half", "trial", "1", eval_loss=1.0)
    return file.path


def test_the_table_holds_figures_worked_out_by_hand(results, capsys):
    main(["report", str(results), "--plots", str(results.parent)])
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[4:10] == [
        "| Untrained | | 1 | 4.000 | | | | | | |",
        "| Naive | | 2 | 2.500 ± 0.707 | 100.0 | 100.0 | | 1,200 | 1.00× | 34.0 |",
        r"| A\|B | 1† | 2 | 2.750 ± 0.778 | 80.0 ± 14.1 | 50.0 | -50.0 [-100.0, +0.0] | 600 | 1.50× | 9 |",
        "| Wild | | | diverged | | | | | | |",
        "| Half | | | 1 of 2 trials | | | | | | |",
        "| Later | | | not run | | | | | | |",
    ]
    assert "A|B diverged at 4, seed 0." in lines[11]
    assert r"| A\|B | 80% | 600 | 1.50× |" in lines
    assert "NaN" not in results.read_text()


def drawn_panels(results, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    main(["report", str(results), "--plots", str(results.parent)])
    return figures[0].axes


def test_loss_against_memory_is_drawn_for_the_first_seed(results, monkeypatch):
    panels = drawn_panels(results, monkeypatch)
    points = [point for line in panels[-1].lines for point in line.get_xydata().tolist()]
    assert points == [[1200, 2.0], [600, 2.2]]


def test_a_later_seeds_curve_does_not_replace_that_of_a_first_seed_that_diverged(results, monkeypatch):
    head, *runs = map(json.loads, results.read_text().splitlines())
    for run in runs:
        run["curves"] = {"loss": [[1, 5.0 + run["seed"]]]}
        if run["method"] == "A|B" and run["stage"] == "final" and run["seed"] == 0:
            run["status"] = "diverged"
    results.write_text("\n".join(map(json.dumps, [head, *runs])))
    panels = drawn_panels(results, monkeypatch)
    assert [loss for line in panels[0].lines for loss in line.get_ydata()] == [5.0]


def test_a_page_keeps_its_prose_and_is_left_alone_after_a_mistake(results, tmp_path, refused):
    (page := tmp_path / "page.md").write_text("Before\n<!-- report: toy -->\nstale\n<!-- /report -->\nAfter\n")
    main(command := ["report", str(results), "--into", str(page)])
    text = page.read_text()
    assert text.startswith("Before\n<!-- report: toy -->\n\n| Method |")
    assert text.endswith("\n<!-- /report -->\nAfter\n")
    assert "stale" not in text
    for wrong, message in ((text.replace("toy", "toys"), "Did you mean 'toy'?"), (text[:-24], "does not end")):
        page.write_text(wrong)
        assert message in refused(command)
        assert page.read_text() == wrong


def test_a_later_format_is_refused(results, refused):
    results.write_text(results.read_text().replace('"format_version":1', '"format_version":2'))
    assert "Upgrade flora-hf" in refused(["report", str(results)])


def test_a_methods_name_is_drawn_as_it_is_written(results, monkeypatch):
    results.write_text(results.read_text().replace("A|B", "_a$b_$"))
    legend = drawn_panels(results, monkeypatch)[0].figure.legends[0]
    legend.figure.draw_without_rendering()
    assert r"_a\$b_\$" in [text.get_text() for text in legend.get_texts()]
