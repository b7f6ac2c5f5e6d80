// Redraws the page's planes at the slice, window and zoom of its controls.
// viewer.py describes the data.
"use strict";
(() => {
  const byId = (id) => document.getElementById(id);
  const { factor, unit, stacks } = JSON.parse(byId("data").textContent);
  if (!stacks.length || !window.DecompressionStream) return; // the still images stay

  const [form, slider, zoom] = ["controls", "slice", "zoom"].map(byId);
  const ends = ["black", "white"].map((id) => [byId(id), byId(`${id}-slider`)]);
  const leader = stacks.reduce((most, stack) => (stack.length > most.length ? stack : most));
  const unpacked = new Map(); // for each stack, its last plane and that plane's values

  async function unpack({ data, low, step }) {
    const zipped = Uint8Array.from(atob(data), (letter) => letter.charCodeAt(0));
    const stream = new Blob([zipped]).stream().pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    const values = new Float32Array(bytes.length / 2);
    for (let k = 0, level = 0; k < values.length; k++) {
      level = (level + bytes[k] + 256 * bytes[values.length + k]) & 0xffff;
      values[k] = (low + step * level) * factor;
    }
    return values;
  }

  // Volumes may have different grids, so each shows its own slice nearest to the height z.
  async function nearest(stack, z) {
    const plane = stack.reduce((a, b) => (Math.abs(b.z - z) < Math.abs(a.z - z) ? b : a));
    if (unpacked.get(stack)?.plane !== plane) {
      unpacked.set(stack, { plane, values: await unpack(plane) });
    }
    return unpacked.get(stack);
  }

  function panelOf(element) {
    const [stack, truth] = JSON.parse(element.dataset.stacks).map((number) => stacks[number]);
    const canvas = document.createElement("canvas");
    const panel = { stack, truth, canvas, element, values: [] };
    canvas.setAttribute("role", "img");
    canvas.setAttribute("aria-label", element.querySelector("img").alt);
    canvas.onpointermove = ({ offsetX, offsetY }) => {
      const row = Math.floor((offsetY / canvas.clientHeight) * canvas.height);
      const column = Math.floor((offsetX / canvas.clientWidth) * canvas.width);
      const value = panel.values[row * canvas.width + column];
      byId("value").value = value === undefined ? "" : `${+value.toPrecision(4)} ${unit}`;
    };
    canvas.onpointerleave = () => (byId("value").value = "");
    return panel;
  }

  async function draw(panel, z, black, white) {
    const { canvas, element } = panel;
    let { plane, values } = await nearest(panel.stack, z);
    if (panel.truth) {
      const truth = (await nearest(panel.truth, z)).values;
      values = values.map((value, k) => Math.abs(value - truth[k]));
      [black, white] = [0, Math.abs(white - black) * element.dataset.share];
      byId("error-white").textContent = `${+white.toPrecision(4)} ${unit}`;
    }
    const image = new ImageData(plane.columns, plane.rows);
    const [pixels, gain] = [image.data, 255 / (white - black)];
    for (let k = 0; k < values.length; k++) {
      pixels[4 * k] = pixels[4 * k + 1] = pixels[4 * k + 2] = (values[k] - black) * gain;
      pixels[4 * k + 3] = 255;
    }
    [canvas.width, canvas.height, panel.values] = [plane.columns, plane.rows, values];
    canvas.getContext("2d").putImageData(image, 0, 0);
    element.querySelector("img")?.replaceWith(canvas);
    element.querySelector("small").textContent = plane.label;
  }

  // Changes that come while it draws are merged into one more round.
  let stale = false;
  async function redraw() {
    stale = true;
    if (form.getAttribute("aria-busy") === "true") return;
    form.setAttribute("aria-busy", "true");
    while (stale) {
      stale = false;
      const [black, white] = ends.map(([number]) => number.valueAsNumber);
      const { z } = leader[slider.value];
      document.body.style.setProperty("--zoom", zoom.value);
      if (Number.isNaN(white - black) || white === black) continue; // a number is being typed
      for (const panel of panels) await draw(panel, z, black, white);
    }
    form.setAttribute("aria-busy", "false");
  }

  const panels = [...document.querySelectorAll(".plane:not([data-stacks='[]'])")].map(panelOf);
  const first = panels.find((panel) => panel.stack === leader).element.querySelector("small");
  slider.max = leader.length - 1;
  slider.defaultValue = leader.findIndex((plane) => plane.label === first.textContent);
  slider.parentElement.hidden = leader.length === 1;
  const [black, white] = ends.map(([number]) => number.valueAsNumber);
  for (const [number, range] of ends) {
    range.min = Math.min(0, black) - (white - black) / 2;
    range.max = white + Math.max(Math.abs(white), white - black);
    range.defaultValue = number.value;
    range.oninput = () => (number.value = +range.valueAsNumber.toPrecision(4));
    number.oninput = () => (range.value = number.value);
  }
  byId("again").onclick = () => (form.reset(), redraw());
  form.onsubmit = (event) => event.preventDefault();
  form.oninput = form.onchange = redraw;
  form.hidden = false;
  redraw();
})();
