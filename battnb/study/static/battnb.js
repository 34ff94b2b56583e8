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
