// Files go in pieces, because Jupyter closes the connection on a message above 10 MB.
const PIECE = 1 << 20;

async function send(model, files) {
  model.send({ event: "start" });
  try {
    for (const [index, file] of files.entries()) {
      const name = file.webkitRelativePath.replace(/^[^/]*\//, "") || file.name;
      for (let at = 0; at === 0 || at < file.size; at += PIECE) {
        const piece = await file.slice(at, at + PIECE).arrayBuffer();
        model.send({ event: "piece", index, name }, undefined, [piece]);
      }
    }
    model.send({ event: "end" });
  } catch (error) {
    model.send({ event: "failed", reason: error.message });
  }
}

function render({ model, el }) {
  const isData = (file) =>
    model.get("suffixes").some((end) => file.name.toLowerCase().replace(/\.gz$/, "").endsWith(end));
  for (const [index, label] of model.get("labels").entries()) {
    const folder = index > 0;
    const input = Object.assign(document.createElement("input"), {
      type: "file", multiple: true, webkitdirectory: folder, hidden: true,
    });
    input.onchange = async () => {
      await send(model, [...input.files].filter((file) => !folder || isData(file)));
      input.value = "";
    };
    const button = Object.assign(document.createElement("button"), {
      className: "jupyter-widgets jupyter-button widget-button mod-primary",
      textContent: label,
      onclick: () => input.click(),
    });
    el.append(button, input);
  }
}

export default { render };
