// Draws the Bokeh document that the kernel sends, and applies its patches in order.

async function bokeh() {
  while (!window.Bokeh?.embed) await new Promise((done) => setTimeout(done, 20));
  return window.Bokeh;
}

function render({ model, el }) {
  let shown = null;
  let queue = Promise.resolve();

  function clear() {
    for (const view of shown?.views.roots ?? []) view.remove();
    shown = null;
  }

  async function apply(message) {
    const Bokeh = await bokeh();
    if (message.document) {
      const doc = Bokeh.require("document").Document.from_json(JSON.parse(message.document));
      if (model.get("clickable")) {
        doc.roots()[0].on_event("tap", ({ x, y }) => model.send({ x, y }));
      }
      clear();
      shown = { doc, views: await Bokeh.embed.add_document_standalone(doc, el) };
    } else {
      shown?.doc.apply_json_patch(JSON.parse(message.patch));
    }
  }

  function heard(message) {
    queue = queue.then(() => apply(message)).catch((error) => {
      console.error(error);
      if (message.patch) model.send("show"); // start again from the whole document
      else el.textContent = `This could not be drawn. ${error}`;
    });
  }

  el.classList.toggle("seeglab-clickable", model.get("clickable"));
  model.on("msg:custom", heard);
  model.send("show");
  return () => {
    model.off("msg:custom", heard);
    clear();
  };
}

export default { render };
