// Gives each figure that carries frames a slider. Without this script the figure is a still.
document.addEventListener("DOMContentLoaded", () => {
  for (const figure of document.querySelectorAll(".battnb-figure[data-frames]")) {
    const frames = JSON.parse(figure.dataset.frames);
    const image = figure.querySelector("img");
    const state = figure.querySelector(".battnb-state");
    const alt = image.alt;
    const slider = Object.assign(document.createElement("input"), { type: "range", max: frames.length - 1 });
    const still = frames.findIndex(([, uri]) => !uri);
    frames[still][1] = image.src;
    slider.value = still;
    slider.setAttribute("aria-label", figure.dataset.control);
    const show = () => {
      const [label, uri] = frames[slider.value];
      Object.assign(image, { src: uri, alt: `${alt} ${label}` });
      state.textContent = label;
      slider.setAttribute("aria-valuetext", label);
    };
    slider.addEventListener("input", show);
    const control = Object.assign(document.createElement("label"), { className: "battnb-slider" });
    control.append(figure.dataset.control, slider);
    image.after(control);
    show();
  }
});

// Labels the cells of each wide table of words, so that on a phone its rows can become cards.
document.addEventListener("DOMContentLoaded", () => {
  for (const table of document.querySelectorAll(".pst-scrollable-table-container > table")) {
    const heads = [...table.querySelectorAll("thead th")].map((head) => head.textContent.trim());
    const cells = [...table.querySelectorAll("tbody td")].filter((cell) => cell.textContent.trim());
    if (heads.length < 3 || !cells.some((cell) => cell.textContent.length > 30)) continue;
    for (const cell of cells) cell.dataset.label = heads[cell.cellIndex];
    table.parentElement.classList.add("battnb-cards");
  }
});

// A folded cell's bar says what the cell does, which is its first line.
document.addEventListener("DOMContentLoaded", () => {
  for (const fold of document.querySelectorAll("details.above-input")) {
    const [, purpose] = fold.querySelector("pre")?.textContent.match(/^# (.*)\./) ?? [];
    const bar = fold.querySelector("summary .collapsed");
    if (purpose && bar) bar.textContent = `Code: ${purpose}`;
  }
});

// Only one column of labels can stay in view, so the outer ones become headings above their rows.
const liftOuterLabels = (table) => {
  const rows = [...table.tBodies[0].rows];
  const outer = (rows[0]?.querySelectorAll("th").length ?? 0) - 1;
  if (outer < 1) return;
  const width = rows[0].cells.length - outer;
  let labels = [];
  for (const row of rows) {
    const begun = [...row.querySelectorAll("th")].slice(0, -1);
    if (!begun.length) continue;
    labels = [...labels.slice(0, outer - begun.length), ...begun.map((each) => each.textContent)];
    begun.forEach((each) => each.remove());
    const heading = Object.assign(document.createElement("th"), { colSpan: width, className: "battnb-group" });
    heading.append(Object.assign(document.createElement("span"), { textContent: labels.join(": ") }));
    table.tBodies[0].insertBefore(document.createElement("tr"), row).append(heading);
  }
  for (const row of table.tHead.rows) [...row.cells].slice(0, outer).forEach((each) => each.remove());
};

// A table that is wider than the page first wraps its cells. If it must still scroll, it says so.
const fitTables = () => {
  for (const box of document.querySelectorAll(".battnb-scroll")) {
    const scrolls = () => box.scrollWidth > box.clientWidth + 1;
    box.classList.remove("battnb-tight", "battnb-wide");
    if (scrolls()) box.classList.add("battnb-tight");
    if (scrolls()) liftOuterLabels(box.querySelector("table"));
    if (scrolls()) box.classList.add("battnb-wide");
  }
};
for (const event of ["load", "resize", "toggle"]) window.addEventListener(event, fitTables, true);

// The button gives a lab that knows this site's address, so that it can install battnb from here.
document.addEventListener("click", async (event) => {
  const button = event.target.closest("a.btn-download-lab-button");
  if (!button || !location.protocol.startsWith("http")) return;
  event.preventDefault();
  const lab = await (await fetch(button.href)).json();
  const line = `SITE = ${JSON.stringify(new URL("..", button.href).href)}`;
  for (const cell of lab.cells) cell.source = cell.source.map((each) => each.replace(/^SITE = ""/, () => line));
  const href = URL.createObjectURL(new Blob([JSON.stringify(lab, null, 1)], { type: "application/x-ipynb+json" }));
  Object.assign(document.createElement("a"), { href, download: button.href.split("/").pop() }).click();
});
document.addEventListener("DOMContentLoaded", () => {
  for (const button of document.querySelectorAll("a.btn-download-lab-button")) {
    Object.assign(button, { download: "", target: "", ariaLabel: "Download this chapter as a lab" });
  }
});

// Search shows excerpts of the prose, and not of the code.
if (location.pathname.endsWith("/search.html")) {
  const excerptsFromProse = () => {
    if (typeof Search == "undefined" || Search.fromProse) return;
    const htmlToText = Search.htmlToText;
    Search.fromProse = true;
    Search.htmlToText = (html, anchor) => {
      const page = new DOMParser().parseFromString(html, "text/html");
      page.querySelectorAll(".cell, .onlyprint, .bd-header-article, .bd-sidebar-secondary").forEach((each) => each.remove());
      return htmlToText(page.documentElement.outerHTML, anchor);
    };
  };
  document.addEventListener("readystatechange", excerptsFromProse);
}
