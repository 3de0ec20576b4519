"""The workbench in real JupyterLab and real Chromium, with no network."""

import pytest
from playwright.sync_api import expect

import mtssm
from tests.lab import CHART, button, chromium, command, control, handle, marks, new_marks, running

pytestmark = pytest.mark.skipif(
    chromium() is None, reason="needs Chromium on PATH, or its path in MTSSM_CHROMIUM"
)


def test_from_an_uploaded_file_to_a_figure(tmp_path):
    # One test, because the server, the kernel and the first fit are slow to start.
    table = mtssm.to_frame(mtssm.datasets.demo(subjects=12, stimuli=24))
    file = tmp_path / "my study.csv"
    table.assign(remark="-" * (11_000_000 // len(table))).to_csv(file, index=False)
    assert file.stat().st_size > 10 * 2**20  # more than one message to Jupyter may hold

    with running(tmp_path) as lab:
        page = lab.notebook(
            "test",
            "import mtssm\nbench = mtssm.widgets.Workbench()\nbench",
            "if bench.fit is not None:\n    display(mtssm.plot.contrasts(bench.fit))",
        )
        with page.expect_file_chooser() as chooser:
            button(page, "Upload files").click()
        chooser.value.set_files(file)
        expect(page.get_by_text("Ready to fit: 288 trials of 12 subjects")).to_be_visible()
        assert len(new_marks(page, [])) > 50
        assert (lab.folder / "uploads/study/my study.csv").read_bytes() == file.read_bytes()

        button(page, "Next: fit a model").click()
        control(page, "bigram").check()
        control(page, "type \N{MULTIPLICATION SIGN} bigram").check()
        page.get_by_text("Advanced", exact=True).click()
        control(page, "Draws").fill("1000000")
        button(page, "Fit the model").click()
        expect(page.get_by_text("Working: ")).to_be_visible()
        button(page, "Cancel").click()
        expect(page.get_by_text("Cancelled.")).to_be_visible()
        control(page, "Draws").fill("300")
        button(page, "Fit the model").click()
        expect(page.get_by_text("The pull towards the distractor").first).to_be_visible()

        button(page, "Next: explore the fit").click()
        expect(page.locator(CHART)).to_contain_text("Contrasts of type")
        before = marks(page)
        assert len(before) >= 6  # a bar and a dot for each contrast
        handle(page, "at bigram").drag_to(page.get_by_text("at bigram", exact=True))
        new_marks(page, before)
        expect(page.locator(CHART)).to_contain_text("At bigram = ")
        button(page, "Save SVG").click()
        expect(page.get_by_text("Saved contrasts.svg.")).to_be_visible()
        assert "At bigram = " in (lab.folder / "contrasts.svg").read_text(encoding="utf-8")

        page.get_by_role("tab", name="Playground").click()
        expect(page.locator(CHART)).to_contain_text("Hidden state")
        before = marks(page)
        handle(page, "beta").press("ArrowRight")
        assert len(new_marks(page, before)) > 600

        cell = page.locator(".jp-CodeCell").nth(1)
        cell.locator(".cm-content").click()
        command(page, "notebook:run-cell")
        picture = cell.locator(".jp-OutputArea img")
        expect(picture).to_have_js_property("complete", True)
        assert picture.evaluate("image => image.naturalWidth") > 300
        assert "Contrasts%20of%20type" in picture.get_attribute("src")
        assert lab.blocked == []
