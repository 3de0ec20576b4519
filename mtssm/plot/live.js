// Draws charts with the Vega that the kernel sent, and passes on what is picked in them.

const KEY = 48; // as in live.py
const PICTURES = '.jp-OutputArea-output img[src^="data:image/"]';
const NOBODY = ["", "All subjects"]; // rows of plot.window_attraction
const HINTS = {
  subject: "Click a subject to see their own data.",
  window: "Drag over a span of time to see the contrast in it.",
  trial: "Click a thin line to see which trial it is.",
};

const element = (tag, className, textContent = "") =>
  Object.assign(document.createElement(tag), { className, textContent });

/** Send a message to the kernel, and wait for its reply. */
function ask(model, message) {
  const id = Math.random();
  return new Promise((resolve) => {
    const hear = (reply) => {
      if (reply.id !== id) return;
      model.off("msg:custom", hear);
      resolve(reply);
    };
    model.on("msg:custom", hear);
    try {
      model.send({ ...message, id });
    } catch {
      hear({ id }); // The kernel is gone.
    }
  });
}

/** Return vegaEmbed. The page runs its source once, whichever chart asks first. */
async function library(model) {
  const id = model.get("library");
  const holder = id ? await model.widget_manager.get_model(id) : model;
  if (!holder.get("vega")) await new Promise((resolve) => holder.on("change:vega", resolve));
  const source = holder.get("vega");
  const loaded = (globalThis.mtssmVega ??= new Map());
  if (!loaded.has(source))
    loaded.set(source, import(URL.createObjectURL(new Blob([source], { type: "text/javascript" }))));
  return (await loaded.get(source)).default;
}

/** List a chart's layers, in all its parts. */
function layers(spec) {
  const parts = spec.layer ?? spec.vconcat ?? spec.hconcat ?? spec.concat ?? (spec.spec && [spec.spec]);
  return parts ? parts.flatMap(layers) : [spec];
}

/** Return a chart's marks, each with the item of Vega's scene that it draws. */
const marks = (place) => [...place.querySelectorAll(".role-mark > *")].filter((m) => m.__data__?.datum);

/** A thin path is hard to point at, so each gets a wide twin that shows only under the pointer. */
function widen(place) {
  if (place.querySelector(".twin")) return;
  for (const path of place.querySelectorAll(".mark-line path")) {
    const item = path.__data__;
    if (!item?.tooltip) continue;
    // Vega shows a line's tooltip only at its corners, but a path's all along it.
    const __data__ = { ...item, mark: { ...item.mark, marktype: "path" } };
    const twin = Object.assign(path.cloneNode(), { __data__ });
    twin.classList.add("twin");
    path.after(twin);
  }
}

/** Return a field of what was clicked: of a mark, or of the panel or header that holds it. */
const valueOf = (item, field) => item && (item.datum?.[field] ?? valueOf(item.mark?.group, field));

/** Draw a reply of the kernel in an element of the page. Resolves to a function that undoes it. */
async function draw(model, key, place, { spec, field, warnings = [] }, actions = false) {
  place.classList.add("mtssm-live");
  const [chart, hint, answer] = [element("div", "chart"), element("p", ""), element("div", "answer")];
  const notes = warnings.map((text) => element("p", "warning", text));
  if (!spec) return place.replaceChildren(...notes), () => {};

  spec = structuredClone(spec);
  const all = layers(spec);
  const timed = all.find((l) => l.mark?.type === "line" && ["percent", "ms"].includes(l.encoding?.x?.field));
  const trials = Object.values(spec.datasets ?? {}).some((rows) => rows.some?.((row) => row.number != null));
  const asks = field === "window" ? "window" : field ? "subject" : trials ? "trial" : "";
  if (asks === "window") timed.params = [{ name: "span", select: { type: "interval", encodings: ["x"], zoom: false } }];
  if (asks === "subject") // A panel's empty ground can be clicked too.
    spec.config = { ...spec.config, view: { ...spec.config?.view, fill: "transparent", cursor: field === "panel" ? "pointer" : undefined } };

  const embed = await library(model);
  const { view, finalize } = await embed(chart, spec, { renderer: "svg", actions });
  const own = !place.closest(".picking"); // Else the panel says which trial it is.
  hint.textContent = (own && HINTS[asks]) || "";
  place.replaceChildren(...notes, chart, hint, answer);
  chart.addEventListener("pointerover", () => widen(chart));

  let latest, undo;
  async function pick(picked) {
    const mine = (latest = {});
    hint.textContent = "Working… This waits for any running cell. After a restart, run this one again.";
    answer.style.visibility = "hidden";
    const reply = await ask(model, { key, picked });
    if (mine !== latest) return;
    undo?.();
    if (!reply.spec && !reply.warnings) reply.warnings = ["Run this chart's cell again."];
    undo = await draw(model, key, answer, { ...reply, field: "" }, actions);
    hint.textContent = HINTS[asks];
    answer.style.visibility = "";
    answer.scrollIntoView({ block: "nearest" });
  }

  chart.addEventListener("click", ({ target }) => {
    const item = target.__data__;
    const subject = asks === "subject" ? valueOf(item, field) : undefined;
    if (subject != null && !NOBODY.includes(subject)) {
      for (const mark of marks(chart))
        mark.classList.toggle("other", (valueOf(mark.__data__, field) ?? subject) !== subject);
      pick(subject);
    } else if (own && item?.datum?.number != null) {
      for (const mark of marks(chart)) mark.classList.toggle("picked", mark === target);
      hint.className = "said";
      hint.textContent = Object.entries(item.tooltip).map((pair) => pair.join(": ")).join(", ");
    }
  });
  let before = "";
  const dragged = () => setTimeout(() => {
    const span = Object.values(view.signal("span") ?? {})[0]?.map(Math.round);
    if (String(span) === before) return;
    before = String(span);
    if (span) pick(span.sort((a, b) => a - b));
    else (latest = null), answer.replaceChildren(), (hint.textContent = HINTS[asks]);
  }, 50);
  if (asks === "window")
    chart.addEventListener("pointerdown", () => addEventListener("pointerup", dragged, { once: true }));
  return () => (undo?.(), finalize());
}

/** Put the live chart in the place of each picture of this kernel, once it is on the screen. */
function initialize({ model }) {
  if (model.get("library")) return;
  const watched = new WeakSet();
  const onScreen = new IntersectionObserver(async (entries) => {
    for (const { target: picture } of entries.filter((entry) => entry.isIntersecting)) {
      onScreen.unobserve(picture);
      const key = decodeURIComponent(picture.src).trimEnd().slice(-KEY);
      const reply = await ask(model, { key });
      if (!reply.spec || picture.hidden) continue;
      const place = element("div", "");
      await draw(model, key, place, reply, { export: true, source: false, compiled: false, editor: false });
      if (picture.hidden) continue; // Another kernel has drawn the same chart.
      picture.hidden = true;
      picture.after(place);
    }
  });
  const look = () => {
    for (const picture of document.querySelectorAll(PICTURES))
      if (!watched.has(picture)) watched.add(picture), onScreen.observe(picture);
  };
  let waiting;
  const changes = new MutationObserver(() => (waiting ??= setTimeout(() => ((waiting = null), look()), 100)));
  changes.observe(document.body, { childList: true, subtree: true });
  look();
  return () => (changes.disconnect(), onScreen.disconnect());
}

/** Draw what a panel shows. Charts are drawn in turn, so that the last one stays. */
function render({ model, el }) {
  let turn = Promise.resolve(), drawn;
  const redraw = () => {
    turn = turn.then(async (undo) => {
      if (drawn === model.get("shown")) return undo;
      drawn = model.get("shown");
      const next = await draw(model, "", el, drawn).catch((error) =>
        el.replaceChildren(element("p", "warning", `The chart cannot be drawn: ${error.message}`)));
      undo?.();
      return next;
    });
  };
  model.on("change:shown", redraw);
  redraw();
  return () => (model.off("change:shown", redraw), turn.then((undo) => undo?.()));
}

export default { initialize, render };
