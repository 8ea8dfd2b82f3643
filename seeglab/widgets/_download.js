// Asks the kernel for a file, and hands the answer to the browser as a download.

function render({ model, el }) {
  const labels = model.get("labels");
  const single = labels.length === 1;
  const control = document.createElement(single ? "button" : "select");
  const title = single ? control : control.appendChild(new Option("", ""));
  const problem = Object.assign(document.createElement("span"), { className: "seeglab-problem" });
  let waiting = false; // two views of one widget both hear the answer

  function wait(on) {
    control.disabled = waiting = on;
    title.textContent = on ? "Making…" : single ? labels[0] : "Download";
  }

  function ask(label) {
    problem.textContent = "";
    wait(true);
    model.send({ label });
  }

  function answered({ name, error }, buffers) {
    if (!waiting) return;
    wait(false);
    if (error) return void (problem.textContent = error);
    const href = URL.createObjectURL(new Blob(buffers, { type: "application/octet-stream" }));
    Object.assign(document.createElement("a"), { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  }

  if (single) {
    control.onclick = () => ask(labels[0]);
  } else {
    title.hidden = true;
    control.setAttribute("aria-label", "Download");
    control.append(...labels.map((label) => new Option(label, label)));
    control.onchange = () => {
      ask(control.value);
      control.value = "";
    };
  }
  wait(false);
  el.append(problem, control);
  model.on("msg:custom", answered);
  return () => model.off("msg:custom", answered);
}

export default { render };
