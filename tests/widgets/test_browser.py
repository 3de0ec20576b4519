"""The workbench in real JupyterLab and real Chromium, with no network."""

import nbformat
import pandas as pd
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


PANELS = ".role-scope[class*=cell] > g > path.background"
LEFTMOST = """paths => paths
    .map(p => p.getPointAtLength(p.getTotalLength() * 0.25).matrixTransform(p.getScreenCTM()))
    .map(at => [at.x, at.y]).sort((a, b) => a[0] - b[0])[0]"""


def upload(page, label, path):
    with page.expect_file_chooser() as chooser:
        button(page, label).click()
    chooser.value.set_files(path)


def download(page, name):
    with page.expect_download() as started:
        page.get_by_role("link", name=f"Download {name}").click()
    return started.value.path().read_bytes()


def test_from_a_folder_and_a_sheet_to_a_report_and_a_journal_figure(tmp_path):
    # A simulated group x condition study, with numbers for labels, on a laptop's screen.
    table = mtssm.to_frame(mtssm.datasets.demo(subjects=16, stimuli=36))
    table = table[table["type"] != "LF"].assign(condition=lambda t: 1 + (t["type"] == "NW"))
    (tmp_path / "lab").mkdir()
    for subject, rows in table.groupby("subject"):
        rows.drop(columns=["type", "group"]).to_csv(tmp_path / f"lab/{subject}.csv", index=False)
    people = table.groupby("subject")["group"].first().map({"A": "young", "B": "old"})
    sheet = pd.DataFrame({"ID": people.index.map("{:03}".format), "age group": people.values})
    sheet.to_excel(tmp_path / "participants.xlsx", index=False)

    with running(tmp_path, viewport={"width": 1366, "height": 768}) as lab:
        page = lab.notebook("test", "import mtssm\nmtssm.widgets.Workbench()")

        def see(name, *things):
            """These must be on the screen without scrolling. The picture is for people."""
            expect(page.locator("p.working:visible")).to_have_count(0)
            page.wait_for_timeout(400)
            page.screenshot(path=tmp_path / f"{name}.png")
            for thing in things:
                expect(thing).to_be_in_viewport(ratio=0.9)

        def enter(label, text):
            control(page, label).fill(text)
            control(page, label).press("Enter")

        upload(page, "Upload a folder", tmp_path / "lab")
        verdict = page.get_by_text("Ready to fit")
        expect(verdict).to_contain_text("384 trials of 16 subjects")
        new_marks(page, [])
        see("1-loaded", verdict, page.locator(CHART), button(page, "Next: fit a model"))

        page.get_by_text("Other tables", exact=True).click()
        upload(page, "Upload a table", tmp_path / "participants.xlsx")
        expect(control(page, "Its column")).to_have_value("ID")
        see("2-attached")
        page.get_by_text("Trials to keep", exact=True).click()
        control(page, "Keep by").select_option(label="correct")
        control(page, "0").uncheck()
        expect(verdict).not_to_contain_text("384 trials")
        right = verdict.inner_text()

        page.get_by_text("Recode", exact=True).first.click()
        control(page, "Recode").last.select_option(label="correct")
        enter("0 →", "1")
        blocked = page.get_by_text("Mend or remove a rule")
        expect(blocked).to_contain_text("no 'correct' that varies")
        see("3-blocked", blocked)
        enter("0 →", "error")
        expect(verdict).to_have_text(right)
        button(page, "Recode another").click()
        expect(page.locator("select:visible", has_text="(nothing)")).to_have_count(3)
        control(page, "Recode").last.select_option(label="condition")
        expect(control(page, "2 →")).to_be_visible()
        control(page, "1 →").last.fill("word")
        enter("2 →", "nonword")  # while the first name is still being applied
        expect(page.locator(CHART)).to_contain_text("nonword")
        see("3-recoded")

        page.get_by_text("Trials to keep", exact=True).click()
        expect(control(page, "error")).not_to_be_checked()
        button(page, "Add a rule").click()
        expect(control(page, "Keep by")).to_have_count(2)
        control(page, "Keep by").last.select_option(label="rt")
        enter("to", "2000")
        slow = (table.groupby(["subject", "trial"]).first()).query("rt > 2000 or correct == 0")
        expect(verdict).to_contain_text(f"Left out: {len(slow)}.")
        # The chart comes after the verdict, and the pointer must aim at the new one.
        redrawn = page.locator(CHART, has_text=f"means of {384 - len(slow)} trials")
        expect(redrawn).to_be_visible()
        see("4-rules")

        point = page.locator(f"{CHART} path[aria-label*='Stimulus']").evaluate_all(LEFTMOST)
        page.mouse.move(point[0] - 20, point[1])
        page.mouse.move(*point, steps=10)
        expect(page.locator("#vg-tooltip-element")).to_contain_text("Stimulus")
        page.mouse.click(*point)
        expect(button(page, "Leave this trial out")).to_be_visible()
        see("5-picked")
        button(page, "Leave this trial out").click()
        expect(verdict).to_contain_text(f"Left out: {len(slow) + 1}.")

        button(page, "Next: fit a model").click()
        see("6-models", page.get_by_text("What to model"), button(page, "Fit the model"))
        page.get_by_text("The path model").click()
        control(page, "age group").check()
        control(page, "condition \N{MULTIPLICATION SIGN} age group").check()
        expect(control(page, "Formula")).to_have_value(
            "deviation ~ condition + `age group` + condition:`age group`"
        )
        button(page, "Fit the model").click()
        finding = page.get_by_text("larger for nonword than for word").first
        expect(finding).to_be_visible()
        see("7-fitted", finding)

        button(page, "Next: explore the fit").click()
        expect(page.locator(CHART)).to_contain_text("Means by condition and age group")
        see("8-means", control(page, "Show"), page.locator(CHART), button(page, "Save report"))
        page.locator(f"{CHART} text", has_text="nonword").first.click()
        expect(control(page, "to")).to_have_value("nonword")
        enter("to", "Pseudoword")
        expect(page.locator(CHART)).to_contain_text("Pseudoword")
        see("8-relabelled", control(page, "to"))
        control(page, "Figure").select_option(label="journal column, greyscale")
        expect(page.get_by_text("Caption: Means by condition and age group.")).to_be_visible()
        expect(page.locator(CHART)).not_to_contain_text("Means by")
        button(page, "Save PDF").click()
        figure = download(page, "means.pdf")
        assert (
            figure == (lab.folder / "means.pdf").read_bytes() and b"/MediaBox [0 0 241 " in figure
        )
        button(page, "Save report").click()
        report = download(page, "report.html").decode()
        for said in ("participants.xlsx", "mtssm.recode(", "picked out by eye", "rt above 2000"):
            assert said in report
        see("9-saved", page.locator(CHART), page.get_by_role("link", name="Download report.html"))

        lab.restart(page)
        expect(button(page, "Resume")).to_be_visible()
        see("10-offered", button(page, "Resume"), button(page, "Upload files"))
        button(page, "Resume").click()
        expect(verdict).to_contain_text(f"Left out: {len(slow) + 1}.")
        see("11-resumed", page.get_by_text("Your choices are back"), verdict)
        button(page, "Next: fit a model").click()
        button(page, "Fit the model").click()
        expect(finding).to_be_visible()
        button(page, "Next: explore the fit").click()
        button(page, "More…").click()
        button(page, "Save table").click()
        assert b",SE," in download(page, "means.csv")

        choices = (lab.folder / "workbench.json").read_text()
        page.get_by_role("tab", name="1. Load").click()
        button(page, "Open").click()
        expect(verdict).to_contain_text("simulated trials")
        see("12-second-study", verdict)
        expect(page.locator("a.download")).to_have_count(0)
        assert (lab.folder / "workbench.json").read_text() == choices
        assert lab.blocked == []


def test_a_cells_chart_is_live_while_the_kernel_runs_and_a_still_in_the_file(tmp_path):
    cells = [
        "import mtssm\ndata = mtssm.prepare(mtssm.datasets.demo(subjects=12, stimuli=24))\n"
        "fit = mtssm.fit(data, 'deviation ~ type', progress=False)\nmtssm.plot.profiles(fit)",
        "mtssm.plot.time_course(fit, 'type', reference='HF')",
        "mtssm.plot.offline('png')\nmtssm.plot.trajectories(data)",
    ]
    with running(tmp_path, viewport={"width": 1366, "height": 768}) as lab:
        page = lab.notebook("test", *cells)

        def live(number):
            cell = page.locator(".jp-CodeCell").nth(number)
            cell.locator(".jp-OutputArea img").wait_for(state="attached")
            cell.locator(".jp-OutputArea").scroll_into_view_if_needed()
            cell.locator(CHART).scroll_into_view_if_needed()
            return cell, cell.locator(CHART).first

        live(2)
        cell, chart = live(0)
        chart.locator(PANELS).nth(4).click(force=True)
        expect(cell.locator(".answer").first).to_contain_text("Trajectories, subject 5")

        cell, chart = live(1)
        box = chart.locator(PANELS).first.bounding_box()
        page.mouse.move(box["x"] + 0.3 * box["width"], box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 50, steps=4)
        page.mouse.up()
        expect(cell.locator(".answer").first).to_contain_text("exploration")

        cell, chart = live(2)
        chart.hover()
        page.mouse.click(*chart.locator(".mark-line path").evaluate_all(LEFTMOST))
        expect(cell.locator("p.said")).to_contain_text("Trial: ")

        page.evaluate("() => window.jupyterapp.shell.currentWidget.context.save()")
        saved = nbformat.read(lab.folder / "test.ipynb", 4)
        kinds = {kind for cell in saved.cells for output in cell.outputs for kind in output.data}
        assert (
            kinds == {"image/svg+xml", "image/png", "text/plain"}
            and "widgets" not in saved.metadata
        )
        page.evaluate("() => window.jupyterapp.shell.currentWidget.sessionContext.shutdown()")
        page.reload()
        expect(page.locator(".jp-OutputArea img:visible").first).to_have_js_property(
            "complete", True
        )
        assert page.locator(CHART).count() == 0 and lab.blocked == []
