"use strict";
// The picture of the grid. Names only ever become text: through textContent, or through asText for Plotly.

const byId = (id) => document.getElementById(id);
const asText = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const QUIET = { displayModeBar: false, doubleClick: false, showTips: false };

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

const RED = "#c1121f";
const LINES = {
  unrated: { name: "no rating; wider with more flow", color: "#7d8b99", width: 1.2 },
  unratedMore: { color: "#7d8b99", width: 2.4 },
  unratedMost: { color: "#7d8b99", width: 4 },
  unknown: { name: "no flow known", color: "#c3cad2", width: 1.2 },
  light: { name: "below 50%", color: "#a9bfd3", width: 1.4 },
  medium: { name: "50 to 80%", color: "#3d7fb8", width: 2.2 },
  heavy: { name: "80 to 100%", color: "#e69500", width: 3.4 },
  over: { name: "over its rating", color: RED, width: 5.5 },
  open: { name: "open or lost", color: "#333333", width: 1.6, dash: "dot" },
};
const SYMBOLS = {
  bus: { name: "bus", sign: "•", symbol: "circle", color: "#46525e", size: 5 },
  unit: { name: "bus with a unit", sign: "□", symbol: "square", color: "#46525e", size: 7, fill: "white" },
  outside: { name: "voltage beyond a limit", sign: "◎", symbol: "circle-open", color: RED, size: 13 },
  over: { name: "overload", sign: "☆", symbol: "star", color: RED, size: 12, fill: "white" },
  up: { name: "unit up", sign: "▲", symbol: "triangle-up", color: "#0b5cad", size: 11 },
  down: { name: "unit down", sign: "▼", symbol: "triangle-down", color: "#0b5cad", size: 11 },
  open: { name: "open point", sign: "○", symbol: "circle", color: "#6a1b9a", size: 12, fill: "white" },
  close: { name: "closed", sign: "●", symbol: "circle", color: "#00753f", size: 12 },
  split: { name: "bus split", sign: "◆", symbol: "diamond", color: "#6a1b9a", size: 12 },
  tap: { name: "tap moved", sign: "⬢", symbol: "hexagon", color: "#7a4a12", size: 12 },
  shunt: { name: "shunt switched", sign: "⬟", symbol: "pentagon", color: "#7a4a12", size: 12 },
  device: { name: "device", sign: "✚", symbol: "cross", color: "#00753f", size: 12 },
  lost: { name: "lost", sign: "✖", symbol: "x", color: "#000000", size: 13 },
  found: { name: "found", sign: "◯", symbol: "circle-open", color: "#0b5cad", size: 26 },
};
const BUSES_DRAWN = 350; // in sight; more would hide the branches
const BUSES_NUMBERED = 75;
const LABELS = 24;
const FONT = "Helvetica, Arial, sans-serif";

function unpacked({ step, whole }) {
  const bytes = Uint8Array.from(atob(whole), (character) => character.charCodeAt(0));
  return Array.from(new Int16Array(bytes.buffer), (value) => (value === -32768 ? NaN : value * step));
}

function placeOfMost(values) {
  return values.reduce((best, value, at) => (value > (best < 0 ? -Infinity : values[best]) ? at : best), -1);
}

/** One state of the grid, ready to draw. */
class View {
  constructor(grid, packed) {
    Object.assign(this, packed, { grid });
    for (const name of ["loading", "p_mw", "vm"]) this[name] = unpacked(packed[name]);
    for (const name of ["open", "overloaded", "outside"]) this[name] = new Set(packed[name]);
    this.paths = (!this.isPlanned && grid.givenPaths) || grid.paths;
    this.buses = grid.parent.flatMap((parent, bus) => (this.isPlanned || parent === bus ? [bus] : []));
    this.worst = placeOfMost(this.loading);
    this.lowest = placeOfMost(this.vm.map((value) => -value));
    this.largestFlow = Math.abs(this.p_mw[placeOfMost(this.p_mw.map(Math.abs))]);
  }

  kindOf(branch) {
    const loading = this.loading[branch], share = Math.abs(this.p_mw[branch]) / this.largestFlow;
    if (this.open.has(branch)) return "open";
    if (this.overloaded.has(branch)) return "over";
    if (!isNaN(loading)) return loading >= 80 ? "heavy" : loading >= 50 ? "medium" : "light";
    if (isNaN(share)) return "unknown";
    return share > 0.4 ? "unratedMost" : share > 0.12 ? "unratedMore" : "unrated";
  }

  placeOf({ branch = null, bus }) {
    return branch === null ? this.grid.places[bus] : this.paths[branch].slice(2, 4);
  }

  /** All that gets a symbol or a label, the most important first. */
  notable() {
    const branch = (at, kind) => ({ kind, branch: at, text: `${this.grid.branches[at]}: ${this.loading[at].toFixed(1)}%` });
    const bus = (at, kind) => ({ kind, bus: at, text: `${this.grid.buses[at]}: ${this.vm[at].toFixed(3)} pu` });
    const over = [...this.overloaded].sort((a, b) => this.loading[b] - this.loading[a]).map((at) => branch(at, "over"));
    const outside = [...this.outside].sort((a, b) => Math.abs(this.vm[b] - 1) - Math.abs(this.vm[a] - 1));
    const voltages = outside.map((at, rank) => ({ ...bus(at, "outside"), isMinor: rank > 2 }));
    const binding = this.loading.flatMap((value, at) => (value > 99.9 || at === this.worst ? [at] : []));
    const within = binding.filter((at) => !this.overloaded.has(at)).slice(0, 6).map((at) => branch(at));
    const lowest = this.lowest < 0 || this.outside.has(this.lowest) ? [] : [bus(this.lowest)];
    return [...this.marks, ...over.slice(0, 6), ...voltages, ...over.slice(6), ...within, ...lowest];
  }

  caption() {
    const parts = this.remark ? [this.remark] : [];
    const beyond = this.overloaded.size + this.outside.size;
    if (this.worst >= 0) parts.push(`worst loading ${this.loading[this.worst].toFixed(1)}%`);
    if (this.lowest >= 0) parts.push(`${this.vm[this.lowest].toFixed(3)}–${this.vm[placeOfMost(this.vm)].toFixed(3)} pu`);
    if (beyond) parts.push(`✖ ${beyond} beyond limits`);
    return parts.join(" · ");
  }

  describe({ branch = null, bus }) {
    const lines = branch === null ? [this.grid.busNames[bus] || this.grid.buses[bus], this.grid.units[bus]] : [this.grid.branchNames[branch]];
    if (branch === null) {
      if (!isNaN(this.vm[bus])) lines.push(`${this.vm[bus].toFixed(3)} pu${this.outside.has(bus) ? ", beyond its limit" : ""}`);
    } else if (this.open.has(branch)) {
      lines.push("open");
    } else {
      const loading = this.loading[branch], digits = this.largestFlow < 30 ? 3 : 1;
      if (!isNaN(loading)) lines.push(`${loading.toFixed(1)}% of its rating${this.overloaded.has(branch) ? ": overloaded" : ""}`);
      if (!isNaN(this.p_mw[branch])) lines.push(`${this.p_mw[branch].toFixed(digits)} MW from the first bus`);
    }
    const marks = this.marks.filter((mark) => mark.branch === branch && (branch !== null || mark.bus === bus));
    return [...lines, ...marks.map((mark) => mark.text)].filter(Boolean).join("\n");
  }
}

/** Finds each label a place that covers no other label, no symbol, and little of the grid. All is in pixels. */
class Labels {
  static ruler = document.createElement("canvas").getContext("2d");

  constructor(width, height, symbols, crowd) {
    Object.assign(this, { width, height, crowd, boxes: symbols.map(([x, y]) => [x, y, 6, 6]) });
  }

  offsetFor([x, y], text, size, reaches) {
    Labels.ruler.font = `${size}px ${FONT}`;
    const w = Labels.ruler.measureText(text).width / 2 + (size > 10 ? 5 : 1), h = size > 10 ? 11 : 6;
    const near = this.crowd.filter(([a, b]) => Math.abs(a - x) < 2 * w + 90 && Math.abs(b - y) < 110);
    let best = null;
    for (const reach of reaches) {
      for (let turn = 0; turn < 12; turn++) {
        const angle = ((turn - 1.5) * Math.PI) / 6, cos = Math.cos(angle), sin = Math.sin(angle);
        const edge = Math.max(Math.abs(cos), Math.abs(sin));
        const u = x + reach * cos + (w * cos) / edge, v = y + reach * sin + (h * sin) / edge;
        if (u < w || v < h || u > this.width - w || v > this.height - h) continue;
        if (this.boxes.some(([a, b, c, d]) => Math.abs(a - u) < c + w && Math.abs(b - v) < d + h)) continue;
        const covered = near.filter(([a, b]) => Math.abs(a - u) < w && Math.abs(b - v) < h).length;
        const cost = Math.sqrt(covered) + reach / 16;
        if (!best || cost < best.cost) best = { cost, u, v };
      }
    }
    if (best) this.boxes.push([best.u, best.v, w, h]);
    return best && [best.u - x, best.v - y];
  }
}

/** The panels side by side. They share one window on the grid: its centre, and its pixels for a unit of length. */
class GridMap {
  constructor(grid, count) {
    Object.assign(this, { grid, found: null, panels: [] });
    for (let number = 0; number < count; number++) {
      const figure = element("figure"), caption = element("figcaption"), plot = element("div", "", "map");
      figure.append(caption, plot);
      byId("panels").append(figure);
      this.panels.push({ caption, plot });
    }
    this.fit(grid.places);
  }

  get size() {
    return [this.panels[0].plot.clientWidth, this.panels[0].plot.clientHeight];
  }

  /** With these points in sight, and at least so much of the grid. */
  fit(points, least = 1e-3) {
    const ranges = [0, 1].map((axis) => points.reduce(
      ([low, high], point) => [Math.min(low, point[axis]), Math.max(high, point[axis])], [Infinity, -Infinity]));
    const margin = points === this.grid.places ? 50 : 200;
    this.centre = ranges.map(([low, high]) => (low + high) / 2);
    this.scale = Math.min(...ranges.map(([low, high], axis) => Math.max(this.size[axis] - margin, 50) / Math.max(high - low, least)));
  }

  /** Close enough to tell some dozens of buses apart. */
  focus(points) {
    const [x, y] = points[0], distances = this.grid.places.map(([a, b]) => Math.hypot(a - x, b - y)).sort((a, b) => a - b);
    if (distances.length <= BUSES_NUMBERED) this.fit(this.grid.places);
    else this.fit(points, Math.max(distances[45], 1e-3));
  }

  zoom(factor, [x, y] = this.size.map((length) => length / 2)) {
    const [width, height] = this.size, change = (1 - 1 / factor) / this.scale;
    this.centre = [this.centre[0] + (x - width / 2) * change, this.centre[1] - (y - height / 2) * change];
    this.scale *= factor;
    this.drawSoon();
  }

  /** From [title, packed view, what to say if there is none] for each panel. */
  show(contents) {
    contents.forEach(([title, packed, lacking], number) => {
      const panel = this.panels[number];
      panel.view = packed && new View(this.grid, packed);
      panel.caption.replaceChildren(element("b", title), panel.view ? panel.view.caption() : lacking);
    });
  }

  drawSoon() {
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.draw());
  }

  draw() {
    const [width, height] = this.size, used = new Set();
    const axis = (length, at) => ({ visible: false, range: [-1, 1].map((side) => this.centre[at] + (side * length) / 2 / this.scale) });
    this.pixels = ([x, y]) => [width / 2 + (x - this.centre[0]) * this.scale, height / 2 - (y - this.centre[1]) * this.scale];
    this.inSight = (point) => this.pixels(point).every((value, at) => value >= 0 && value <= (at ? height : width));
    for (const panel of this.panels) {
      const { traces = [], ...drawn } = panel.view ? this.drawing(panel.view, used) : {};
      Plotly.react(panel.plot, traces, {
        ...drawn, width, height, xaxis: axis(width, 0), yaxis: axis(height, 1), margin: { l: 0, r: 0, t: 0, b: 0 },
        showlegend: false, hovermode: false, dragmode: "pan", font: { family: FONT },
      }, QUIET);
      if (!panel.listens) this.listen(panel);
    }
    this.drawLegend(used);
  }

  drawing(view, used) {
    const { places, units, buses: names, parent } = this.grid;
    const buses = view.buses.filter((bus) => this.inSight(places[bus]));
    const thin = buses.length > BUSES_DRAWN ? 0.55 : buses.length > BUSES_NUMBERED ? 0.8 : 1;
    // One shape for each kind of line. A trace would make an element of every branch, which is slow in a large grid.
    const lines = Object.fromEntries(Object.keys(LINES).map((kind) => [kind, ""]));
    view.paths.forEach(([a, b, c, d, e, f], branch) => (lines[view.kindOf(branch)] += `M${a},${b}L${c},${d}L${e},${f}`));
    const traces = [], shapes = Object.entries(lines).filter(([, path]) => path).map(([kind, path]) => {
      const { color, width, dash } = LINES[kind];
      used.add(LINES[kind]);
      return { type: "path", path, xref: "x", yref: "y", layer: "below", line: { color, dash, width: width * thin } };
    });

    const notable = [...(this.found ? [this.found] : []), ...view.notable()].filter((item) => this.inSight(view.placeOf(item)));
    const supplying = new Set(units.flatMap((text, bus) => (text ? [view.isPlanned ? bus : parent[bus]] : [])));
    const plain = buses.length > BUSES_DRAWN ? [] : buses.map((bus) => ({ kind: supplying.has(bus) ? "unit" : "bus", bus }));
    for (const [kind, style] of Object.entries(SYMBOLS)) {
      const points = [...plain, ...notable].filter((item) => item.kind === kind).map((item) => view.placeOf(item));
      const { symbol, color, size, fill = color } = style, isPlain = kind === "bus" || kind === "unit";
      const marker = { symbol, color: fill, size: size * (isPlain ? thin : 1), line: { color, width: isPlain || kind === "over" ? 1 : 2 } };
      if (!points.length) continue;
      used.add(style);
      traces.push({ x: points.map(([x]) => x), y: points.map(([, y]) => y), name: kind, mode: "markers", marker });
    }

    const named = notable.filter((item) => !item.isMinor || buses.length <= BUSES_NUMBERED / 3).slice(0, LABELS);
    const numbered = buses.length > BUSES_NUMBERED ? [] : buses.filter((bus) => this.grid.busNames[bus] && names[bus].length < 20);
    const labels = new Labels(...this.size, named.map((item) => this.pixels(view.placeOf(item))), this.crowd(view, thin));
    const annotations = [];
    for (const item of named) {
      const [x, y] = view.placeOf(item), color = SYMBOLS[item.kind]?.color ?? "#33404d";
      const text = item.text.length > 44 ? `${item.text.slice(0, 20)}…${item.text.slice(-22)}` : item.text;
      const offset = labels.offsetFor(this.pixels([x, y]), text, 12, [11, 24, 42, 64, 90]);
      if (offset) annotations.push({
        x, y, ax: offset[0], ay: offset[1], text: asText(text), font: { size: 12, color }, bgcolor: "rgba(255,255,255,0.92)",
        bordercolor: color, borderpad: 1, arrowcolor: color, arrowwidth: 1, arrowhead: 0, standoff: 3,
      });
    }
    const numbers = { x: [], y: [], text: [], name: "numbers", mode: "text", textfont: { size: 10, color: "#566473" } };
    for (const bus of numbered) {
      const text = names[bus].replace(/^bus /, ""), offset = labels.offsetFor(this.pixels(places[bus]), text, 10, [5, 9]);
      if (!offset) continue;
      numbers.x.push(places[bus][0] + offset[0] / this.scale);
      numbers.y.push(places[bus][1] - offset[1] / this.scale);
      numbers.text.push(asText(text));
    }
    return { traces: [...traces, numbers], shapes, annotations };
  }

  /** Points along the branches, in pixels. */
  crowd(view, thin) {
    const shares = thin < 0.8 ? [0.5] : [0, 0.17, 0.33, 0.5, 0.67, 0.83, 1];
    const points = view.paths.flatMap(([a, b, , , e, f]) => shares.map((share) => [a + share * (e - a), b + share * (f - b)]));
    return points.filter(this.inSight).map(this.pixels);
  }

  drawLegend(used) {
    const entry = ({ name, color, width, dash, sign }) => {
      const item = element("span"), key = element("i", sign, sign ? "" : "line");
      Object.assign(key.style, sign ? { color } : { borderTop: `${Math.round(width + 0.4)}px ${dash ? "dotted" : "solid"} ${color}` });
      item.append(key, name);
      return item;
    };
    const styles = [...Object.values(LINES), ...Object.values(SYMBOLS)];
    byId("legend").replaceChildren(...styles.filter((style) => style.name && used.has(style)).map(entry));
  }

  /** The bus or branch under the pointer, if any. */
  nearest(view, [x, y]) {
    let best = { distance: 7 };
    for (const bus of view.buses) {
      const [a, b] = this.pixels(this.grid.places[bus]), distance = Math.hypot(a - x, b - y);
      if (distance < best.distance) best = { distance, bus };
    }
    if ("bus" in best) return best;
    view.paths.forEach((path, branch) => {
      for (const start of [0, 2]) {
        const [a, b] = this.pixels(path.slice(start)), [c, d] = this.pixels(path.slice(start + 2));
        const along = ((x - a) * (c - a) + (y - b) * (d - b)) / ((c - a) ** 2 + (d - b) ** 2 || 1);
        const share = Math.min(1, Math.max(0, along)), distance = Math.hypot(a + share * (c - a) - x, b + share * (d - b) - y);
        if (distance < best.distance) best = { distance, branch };
      }
    });
    return "branch" in best ? best : null;
  }

  listen(panel) {
    const { plot } = panel, tip = byId("tip");
    const pointer = (event) => {
      const box = plot.getBoundingClientRect();
      return [event.clientX - box.left, event.clientY - box.top];
    };
    panel.listens = true;
    plot.on("plotly_relayout", () => {
      this.centre = [plot.layout.xaxis.range, plot.layout.yaxis.range].map(([low, high]) => (low + high) / 2);
      this.drawSoon();
    });
    plot.addEventListener("mousemove", (event) => {
      const item = panel.view && this.nearest(panel.view, (panel.pointer = pointer(event)));
      tip.hidden = !item;
      if (!item) return;
      tip.textContent = panel.view.describe(item);
      tip.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
      tip.style.top = `${Math.min(event.clientY + 14, innerHeight - tip.offsetHeight)}px`;
    });
    plot.addEventListener("mouseleave", () => (tip.hidden = true));
    plot.on("plotly_doubleclick", () => this.zoom(2, panel.pointer));
    plot.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.25 : 0.8, pointer(event));
    }, { passive: false });
  }

  /** Buses and branches whose id or name has the text. An exact id comes first. */
  matches(text) {
    const { buses, busNames, units, branches, branchNames } = this.grid, wanted = text.trim().toLowerCase();
    const all = [
      ...buses.map((id, bus) => ({ bus, text: id, words: [busNames[bus] || id, units[bus]].filter(Boolean).join(": ") })),
      ...branches.map((id, branch) => ({ branch, text: id, words: branchNames[branch] })),
    ];
    const isExact = (item) => [item.text, item.text.replace(/^\w+[ :]/, "")].some((id) => id.toLowerCase() === wanted);
    const found = wanted ? all.filter((item) => item.words.toLowerCase().includes(wanted)) : [];
    return [...found.filter(isExact), ...found.filter((item) => !isExact(item))];
  }

  find(item) {
    this.found = item && { ...item, kind: "found" };
    if (item) this.focus([item.branch === undefined ? this.grid.places[item.bus] : this.grid.paths[item.branch].slice(2, 4)]);
    this.draw();
  }
}
