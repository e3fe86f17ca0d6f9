// Draws the figures that are in view. A browser has few WebGL contexts, so hidden ones are dropped.
const TYPES = { f4: Float32Array, f8: Float64Array, i4: Int32Array };
const COLOUR_BAR = 80;
const BUTTONS = 40;
let camera = null; // A surface that was turned stays so from run to run.

function parse(script) {
  return JSON.parse(script.textContent, (key, value) => {
    if (!value || !value.base64) return value;
    const bytes = Uint8Array.from(atob(value.base64), (letter) => letter.charCodeAt(0));
    return new TYPES[value.type](bytes.buffer);
  });
}

function draw(box) {
  const { data, layout, fill } = parse(box.nextElementSibling);
  if (fill) {
    // An orthographic scene shows two units from bottom to top.
    const width = box.clientWidth - COLOUR_BAR;
    const height = Math.max(240, Math.min(620, (width * fill.up) / fill.right));
    box.style.height = `${height + BUTTONS}px`;
    const zoom = 0.95 * Math.min(1 / fill.up, width / height / fill.right);
    for (const axis of "xyz") layout.scene.aspectratio[axis] *= zoom;
    if (camera && picker) layout.scene.camera = camera;
  }
  const shared = (name) => parse(document.getElementById(name));
  const traces = data.map((trace) => (trace.shape ? { ...shared(trace.shape), ...trace } : trace));
  Plotly.newPlot(box, traces, layout, { displaylogo: false, responsive: true });
  box.on("plotly_relayout", (change) => (camera = change["scene.camera"] ?? camera));
}

function refresh() {
  document.querySelectorAll("section.run").forEach((run, index) => {
    run.hidden = picker !== null && index !== picker.selectedIndex;
  });
  for (const box of document.querySelectorAll(".figure")) {
    const isHidden = box.closest("[hidden]") !== null;
    if (isHidden && box.data) Plotly.purge(box);
    if (!isHidden && !box.data) draw(box);
  }
}

const [picker, slider] = ["picker", "slider"].map((name) => document.getElementById(name));
picker?.addEventListener("change", () => {
  if (slider) slider.value = picker.selectedIndex;
  refresh();
});
slider?.addEventListener("input", () => {
  picker.selectedIndex = slider.valueAsNumber;
  refresh();
});
refresh();
