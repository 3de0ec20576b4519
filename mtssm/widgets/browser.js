// What only the browser can do: offer downloads, scroll, and see which path or label was clicked.

function links(model, el) {
  el.replaceChildren(...model.get("names").map((name, index) =>
    Object.assign(document.createElement("a"), {
      href: "#",
      className: "download",
      textContent: `Download ${name}`,
      onclick: (event) => {
        event.preventDefault();
        model.send({ event: "fetch", index });
      },
    })));
}

function download(name, buffers) {
  const href = URL.createObjectURL(new Blob(buffers));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

function initialize({ model }) {
  model.on("msg:custom", (message, buffers) => {
    // Every open tab of the notebook gets the file, but only the one in use should save it.
    if (message.event === "file" && document.hasFocus()) download(message.name, buffers);
  });
}

function render({ model, el }) {
  const relink = () => links(model, el);
  const scroll = (message) => {
    if (message.event !== "scroll") return;
    // The new tab has its height only after the next frames.
    for (const delay of [0, 150]) setTimeout(() => el.scrollIntoView({ block: "start" }), delay);
  };
  const pick = (event) => {
    const item = event.target.closest?.("text, path")?.__data__; // Vega keeps each mark there.
    if (!item || !el.closest(".widget-box")?.contains(event.target)) return;
    if (item.text != null) model.send({ event: "label", text: [item.text].flat().join(" ") });
    else if (item.datum?.number != null)
      model.send({ event: "pick", subject: item.datum.subject, trial: item.datum.number });
  };
  relink();
  model.on("change:names", relink);
  model.on("msg:custom", scroll);
  if (model.get("picks")) document.addEventListener("click", pick, true);
  return () => {
    model.off("change:names", relink);
    model.off("msg:custom", scroll);
    document.removeEventListener("click", pick, true);
  };
}

export default { initialize, render };
