// Step curves as SVG. Text reaches the document through text nodes only, so a label stays text.

const LINE_WIDTH = 1.8;
const MARKERS_PER_CURVE = 5;
const SHAPES = {
  o: "M-3.3 0a3.3 3.3 0 1 0 6.6 0a3.3 3.3 0 1 0-6.6 0",
  s: "M-3-3h6v6h-6z",
  "^": "M0-4L4 3H-4z",
  D: "M0-4.2L4.2 0L0 4.2L-4.2 0z",
  v: "M0 4L4-3H-4z",
  "<": "M-4 0L3-4V4z",
  P: "M-1.4-4h2.8v2.6h2.6v2.8h-2.6v2.6h-2.8v-2.6h-2.6v-2.8h2.6z",
  ">": "M4 0L-3-4V4z",
  X: "M-2-4l2 2l2-2l2 2l-2 2l2 2l-2 2l-2-2l-2 2l-2-2l2-2l-2-2z",
};

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const whole = (count) => count.toLocaleString("en-US");

/** As spelling.py's `amount`. */
function amount(value, unit = "") {
  if (Number.isNaN(value)) return "-";
  if (value === Infinity) return "∞";
  if (value < 0) return `-${amount(-value, unit)}`;
  if (unit === "s" && value < 0.9995) [value, unit] = [value * 1e3, "ms"];
  const rounded = Number(value.toPrecision(3));
  const extreme = (rounded > 0 && rounded < 1e-4) || value >= 1e15;
  const exponential = rounded.toExponential().replace(/e-(\d)$/, "e-0$1");
  const digits = extreme ? exponential : value >= 999.5 ? whole(Math.round(value)) : rounded;
  return `${digits} ${unit}`.trim();
}

/** As spelling.py's `percent`. */
function percent(share) {
  return share > 0 && share < 1 ? Math.min(Math.max(100 * share, 0.1), 99.9).toFixed(1) : `${100 * share}`;
}

/** The attributes that let the style sheet give a solver its other colour in dark mode. */
const themed = (solver, kind) => ({ class: kind, style: `--on-dark: ${solver.onDark}` });

function stroke(solver, d) {
  const dashes = solver.dashes.map((length) => length * LINE_WIDTH).join(" ") || "none";
  const pen = { stroke: solver.colour, "stroke-width": LINE_WIDTH, "stroke-dasharray": dashes };
  return svg("path", { d, fill: "none", ...pen, ...themed(solver, "line") });
}

function marker(solver, x, y) {
  const transform = `translate(${x.toFixed(1)} ${y.toFixed(1)})`;
  const pen = { stroke: solver.colour, "stroke-width": 1.3 };
  return svg("path", { d: SHAPES[solver.marker], transform, ...pen, ...themed(solver, "line marker") });
}

function swatch(solver) {
  const attributes = { class: "swatch", viewBox: "0 0 38 14", "aria-hidden": true };
  return svg("svg", attributes, stroke(solver, "M0 7H38"), marker(solver, 19, 7));
}

/** At most `most` round numbers between low and high. */
function logTicks(low, high, most) {
  const decades = [];
  for (let k = Math.floor(Math.log10(low)); k <= Math.log10(high); k++) decades.push(k);
  let ticks;
  for (const multiples of [[1, 1.2, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3], [1]]) {
    ticks = decades.flatMap((k) => multiples.map((m) => Number(`${m}e${k}`)));
    ticks = ticks.filter((tick) => tick >= low && tick <= high);
    if (ticks.length <= most) return ticks;
  }
  return ticks.filter((_, k) => k % Math.ceil(ticks.length / most) === 0);
}

function linearTicks(low, high, most) {
  const decade = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = [1, 2, 5, 10].map((m) => m * decade).find((size) => (high - low) / size <= most) ?? 10 * decade;
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

/** Where a curve rises: at each of its values, or at each pixel if those are fewer. */
function steps(values, low, high, along, pixels) {
  const inner = values.length <= pixels
    ? [...new Set(values)].filter((x) => x > low)
    : Array.from({ length: pixels - 1 }, (_, k) => along((k + 1) / pixels));
  return [low, ...inner, high];
}

/**
 * Draw in `host`, for each of `curves` ({solver, values}), the share of `total` with a value of at
 * most x. The values are sorted, and the axis starts at `floor` or later. A band rests on
 * `trials` independent trials. The legend gives
 * the shares where the curves start, or with `atEnd` where they end.
 */
function drawChart(host, curves, { total, trials, floor, title, unit = "", bands = false, small = false, atEnd = false }) {
  const width = Math.max(220, host.clientWidth);
  const height = small ? 180 : Math.min(400, Math.max(260, 0.5 * width));
  const box = { left: small ? 32 : 52, right: width - 14, top: 8, bottom: height - 40 };
  const ends = curves.flatMap(({ values }) => (values.length ? [values[0], values.at(-1)] : []));
  const linear = floor < 0; // as for a cost with negative values
  const low = ends.length ? Math.max(floor, Math.min(...ends)) : floor > 0 ? floor : 1;
  const last = Math.max(low, ...ends);
  const high = linear ? last + 0.08 * (last - low || 1) : last * Math.max(last / low, 4) ** 0.08;
  const along = (part) => (linear ? low + (high - low) * part : low * (high / low) ** part);
  const span = box.right - box.left - 8;
  const toX = (x) => box.left + 8 + span * (linear ? (x - low) / (high - low) : Math.log(x / low) / Math.log(high / low));
  const toY = (share) => box.bottom - 6 - (box.bottom - box.top - 12) * share;
  const staircase = (xs, ys) =>
    xs.map((x, k) => `${k ? "H" : "M"}${toX(x).toFixed(2)}${k ? "V" : " "}${toY(ys[k]).toFixed(2)}`).join("");

  const chart = svg("svg", { class: "chart", viewBox: `0 0 ${width} ${height}`, width, role: "img", "aria-label": title });
  const text = (x, y, anchor, words, more = {}) => chart.append(svg("text", { x, y, "text-anchor": anchor, ...more }, words));
  const rule = (d, kind = "grid") => chart.appendChild(svg("path", { d, class: kind, fill: "none" }));
  for (const share of small ? [0, 0.5, 1] : [0, 0.2, 0.4, 0.6, 0.8, 1]) {
    rule(`M${box.left} ${toY(share)}H${box.right}`);
    text(box.left - 6, toY(share) + 4, "end", share.toFixed(1));
  }
  const most = Math.min(12, Math.floor(span / (unit || high > 1e4 || low < 0.01 ? 70 : 42)));
  for (const tick of (linear ? linearTicks : logTicks)(low, high, most)) {
    rule(`M${toX(tick)} ${box.top}V${box.bottom}`);
    text(toX(tick), box.bottom + 15, "middle", amount(tick, unit));
  }
  rule(`M${box.left} ${box.top}V${box.bottom}H${box.right}`, "axis");
  text((box.left + box.right) / 2, height - 6, "middle", title);
  if (!small) text(-box.bottom / 2, 12, "middle", "Share of instances solved", { transform: "rotate(-90)" });

  const shades = chart.appendChild(svg("g", { opacity: 0.1 }));
  curves.forEach(({ solver, values }, index) => {
    const xs = steps(values, low, high, along, Math.round(span));
    const counts = xs.map((x) => countUpTo(values, x));
    if (bands) {
      const known = new Map([...new Set(counts)].map((count) => [count, band(count / total, trials)]));
      const [lower, upper] = [0, 1].map((side) => counts.map((count) => known.get(count)[side]));
      const back = xs.map((x, k) => `V${toY(lower[k]).toFixed(2)}H${toX(x).toFixed(2)}`).reverse();
      shades.append(svg("path", { d: `${staircase(xs, upper)}${back.join("")}z`, fill: solver.colour, ...themed(solver, "band") }));
    }
    const line = stroke(solver, staircase(xs, counts.map((count) => count / total)));
    const curve = svg("g", { class: "curve" }, svg("title", {}, solver.label), line);
    for (let k = 0; k < MARKERS_PER_CURVE; k++) {
      const x = along((k + (index + 0.5) / curves.length) / MARKERS_PER_CURVE);
      curve.append(marker(solver, toX(x), toY(countUpTo(values, x) / total)));
    }
    chart.append(curve);
  });
  host.replaceChildren(chart);
  if (small) return;

  // The legend doubles as a readout of every curve under the pointer.
  const readout = host.appendChild(html("p", { class: "readout" }));
  const cursor = rule("", "cursor");
  const read = (x) => {
    cursor.setAttribute("d", x === undefined ? "" : `M${toX(x)} ${box.top}V${box.bottom}`);
    const at = x ?? (atEnd ? last : low);
    readout.replaceChildren(
      html("b", {}, `At ${amount(at, unit)}:`),
      ...curves.map(({ solver, values }) =>
        html("span", {}, swatch(solver), `${solver.label} `, html("b", {}, `${percent(countUpTo(values, at) / total)}%`))),
    );
  };
  chart.addEventListener("pointermove", (event) => {
    const frame = chart.getBoundingClientRect();
    const part = (((event.clientX - frame.left) * width) / frame.width - box.left - 8) / span;
    read(Math.max(low, Number(along(Math.min(part, 1)).toPrecision(3))));
  });
  chart.addEventListener("pointerleave", () => read());
  read();
}
