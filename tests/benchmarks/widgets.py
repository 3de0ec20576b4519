"""How long a control takes to redraw its chart.

Needs Chromium and the real studies. Each control is moved in real JupyterLab,
and the time runs from the browser's event to the first frame with the new chart's marks.
The kernel's CPU time for the same moves hardly depends on what else the machine is doing.
"""

import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import psutil
from playwright.sync_api import expect

from tests.lab import CHART, chromium, control, handle, running

MOVES = 5
PID = 'import os, pathlib\npathlib.Path("pid").write_text(str(os.getpid()))'
SETUP = """import mtssm
raw = mtssm.datasets.typicality()
data = mtssm.prepare(raw, keep=raw["correct"] == 1)
fit = mtssm.fit(data, "0 + Condition * scale(trial)", seed=1, progress=False)
mtssm.widgets.ExplorePanel(fit, raw)"""
# The view, the label of its control, and whether that is a slider.
CASES = [
    ("Contrasts", "at trial", True),
    ("Probability curves", "at trial", True),
    ("Attraction over time", "Window (%)", True),
    ("Attraction over time", "at trial", True),
    ("Attraction in a window", "Window (%)", True),
    ("Clusters of subjects", "Clusters", True),
    ("Clusters of subjects", "Condition", False),
    ("Clusters of subjects", "During (%)", True),
    ("One subject", "Subject", False),
    ("Checks against the data", "Check", False),
    ("Classic measures", "Measure", False),
    ("A subject's latent state", "Subject", False),
]
PATH_SETUP = SETUP.replace("0 + Condition", "deviation ~ Condition")
PATH_CASES = [
    ("Means", "Figure", False),
    ("Contrasts", "at trial", True),
    ("Time course of an effect", "Effect of", False),
    ("Individual effects", "Effect of", False),
    ("Curves over time", "Curve", False),
    ("Checks against the data", "Check", False),
]
LOAD_SETUP = """import mtssm
bench = mtssm.widgets.Workbench()
bench.load.open_sample("typicality")
bench.load.sections.selected_index = 4
bench"""
LOAD_CASES = [(None, label, False) for label in ("Colour by", "Paths of", "The clock starts")]
_ARM = """() => {
    const chart = () => document.querySelector(".vega-embed svg.marks"), old = chart();
    window.redraw = new Promise(resolve => {
        let start;
        for (const kind of ["keydown", "change"])
            addEventListener(kind, () => start ??= performance.now(), {capture: true, once: true});
        const look = () => chart() !== old && chart()?.querySelector(".role-mark > *")
            ? resolve(performance.now() - start) : requestAnimationFrame(look);
        look();
        setTimeout(() => resolve(NaN), 20000);
    });
}"""


def timed(page, move):
    page.evaluate(_ARM)
    move()
    seconds = page.evaluate("window.redraw") / 1000
    expect(page.locator("p.working:visible")).to_have_count(0)
    page.wait_for_timeout(300)
    return seconds


def measure(lab, page, view, label, slider):
    def move(step):
        if slider:
            return timed(page, lambda: handle(page, label).press("ArrowRight"))
        choice = control(page, label)
        index = choice.evaluate("list => (list.selectedIndex + 1) % Math.min(list.length, 5)")
        return timed(page, lambda: choice.select_option(index=index))

    kernel = psutil.Process(int((lab.folder / "pid").read_text()))
    before = sum(kernel.cpu_times()[:2])
    times = [move(step) for step in range(MOVES)]
    cpu = (sum(kernel.cpu_times()[:2]) - before) / MOVES
    print(
        f"{view or 'Load':26} {label:16} median {median(times):.2f} s, slowest {max(times):.2f} s, "
        f"kernel CPU {cpu:.2f} s, load {psutil.getloadavg()[0]:.1f}"
    )


def main():
    if chromium() is None:
        raise SystemExit("This needs Chromium on PATH, or its path in MTSSM_CHROMIUM.")
    with tempfile.TemporaryDirectory() as home, running(Path(home)) as lab:
        panels = [(SETUP, CASES), (PATH_SETUP, PATH_CASES), (LOAD_SETUP, LOAD_CASES)]
        for k, (setup, cases) in enumerate(panels):
            page, shown = lab.notebook(f"panel{k}", PID, setup), cases[0][0]
            page.locator(CHART).wait_for()
            for view, label, slider in cases:
                if view != shown:
                    show = partial(control(page, "Show").select_option, label=view)
                    print(f"{view:26} {'(opening)':16} {timed(page, show):.2f} s")
                shown = view
                measure(lab, page, view, label, slider)
            page.close()
        page = lab.notebook("playground", PID, "import mtssm\nmtssm.widgets.Playground()")
        page.locator(CHART).wait_for()
        measure(lab, page, "Playground", "beta", True)
