// A table of plain text. A click, or Enter, picks a row; the arrow keys pick its neighbours.

const add = (parent, tag, more = {}) =>
  Object.assign(parent.appendChild(document.createElement(tag)), more);

function render({ model, el }) {
  const root = add(el, "div", { className: "seeglab-rows tex2jax_ignore mathjax_ignore" });
  let lines = new Map();

  function mark() {
    const marked = model.get("marked");
    for (const [name, line] of lines) line.ariaSelected = marked.includes(name);
    const first = lines.get(marked[0]);
    if (!first) return;
    // Not scrollIntoView, which would move the whole page.
    const top = first.offsetTop - first.offsetHeight, bottom = first.offsetTop + first.offsetHeight;
    if (top < root.scrollTop || bottom > root.scrollTop + root.clientHeight) root.scrollTop = top;
  }

  function fill() {
    const { header = [], numeric, rows = [], colours } = model.get("table");
    root.replaceChildren();
    const table = add(root, "table"), head = add(add(table, "thead"), "tr"), body = add(table, "tbody");
    const cell = (line, tag) => (textContent, i) =>
      add(line, tag, { textContent, className: numeric[i] ? "seeglab-number" : "" });
    header.forEach(cell(head, "th"));
    lines = new Map(rows.map((row, index) => {
      const line = add(body, "tr", { tabIndex: 0, onclick: () => model.send({ picked: row[0] }) });
      line.onkeydown = (event) => {
        const next = { Enter: line, ArrowUp: line.previousSibling, ArrowDown: line.nextSibling }[event.key];
        if (next) event.preventDefault(), event.stopPropagation(), next.focus(), next.click();
      };
      row.forEach(cell(line, "td"));
      line.style.setProperty("--dot", colours[index]);
      return [row[0], line];
    }));
    mark();
  }

  model.on("change:table", fill);
  model.on("change:marked", mark);
  fill();
}

export default { render };
