"use strict";
// The page's data as objects, and small helpers. Text reaches the page only as text nodes.

const DATA = JSON.parse(document.getElementById("data").textContent);
const INK = "#1f2933";
const FAINT = "#9aa3ad";
const BLUE = "#0072b2";

const byId = (id) => document.getElementById(id);
const dot = (a, b) => a.reduce((sum, x, i) => sum + x * b[i], 0);
const extent = (values) => values.reduce(([low, high], x) => [Math.min(low, x), Math.max(high, x)], [Infinity, -Infinity]);
const padded = ([low, high], share) => [low - share * (high - low || 1), high + share * (high - low || 1)];
const least = (items, cost) => items.reduce((best, item) => (cost(item) < cost(best) ? item : best), items[0]);
const fixed = (value, digits = 1) => (value == null ? "" : (Number(value.toFixed(digits)) || 0).toFixed(digits).replace("-", "−"));

// A margin or a height above the hull never reads as 0 or 1 meV unless it is, since its verdict changes there.
function small(value) {
  if (value == null) return "";
  if (value > 0 && value < 0.001) return "<0.001";
  if (value > 0.999 && value < 1) return "0.999";
  let digits = value > 0 && value < 1.05 ? 2 : 1;
  if ((value > 0 && value < 0.1) || Math.abs(value - 1) < 0.005) digits = 3;
  return fixed(value, digits).replace(/(\.\d\d*?)0+$/, "$1");
}

function rowsOf(columns) {
  const keys = Object.keys(columns);
  return columns[keys[0]].map((_, row) => Object.fromEntries(keys.map((key) => [key, columns[key][row]])));
}

const PHASES = rowsOf(DATA.phases).map((phase, index) => Object.assign(phase, { index, natoms: phase.counts.reduce((a, b) => a + b) }));

// An entry is a phase as it stands against one hull. Its energies are meV/atom; `scale` makes them meV per unit.
const HULLS = DATA.hulls.map((hull) => {
  const entries = rowsOf(hull.entries).map((entry) => Object.assign(entry, { phase: PHASES[entry.index] }));
  return { ...hull, entries, of: new Map(entries.map((entry) => [entry.index, entry])) };
});
const perUnit = (entry, key) => (entry[key] == null ? null : entry[key] * entry.scale);
const energyText = (entry, key) => (key === "formation" ? fixed : small)(perUnit(entry, key));
const nameOf = ({ formula, phase }) => [formula, phase.kind, phase.uuid.slice(0, 8)].filter(Boolean).join(" · ");

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) if (value != null) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function fillChoice(select, labels, value = 0) {
  select.replaceChildren(...labels.map((label, i) => element("option", { value: i, selected: i === value }, label)));
  (select.closest("label") ?? select).hidden = labels.length < 2;
}

// Names mark their subscripts as in "Mo_{2}Ta". Every second part is one.
const parts = (text) => text.split(/_\{(.*?)\}/);
const plain = (text) => parts(text).join("");
const rich = (text) => parts(text).map((part, i) => (i % 2 ? element("sub", {}, part) : part));

function download(blob, words, suffix) {
  const name = words.filter(Boolean).map((word) => plain(word).replace(/[–×]/g, "-").replace(/[^\w.]+/g, "-")).join("_");
  element("a", { href: URL.createObjectURL(blob), download: `${name}.${suffix}` }).click();
}

// The rows are right, up and towards the reader.
function camera({ yaw, pitch }) {
  const [cy, sy, cp, sp] = [Math.cos(yaw), Math.sin(yaw), Math.cos(pitch), Math.sin(pitch)];
  return [[cy, sy, 0], [-sy * sp, cy * sp, cp], [sy * cp, -cy * cp, sp]];
}

function turnBy(turn, [across, down]) {
  turn.yaw -= across / 100;
  turn.pitch += down / 100;
}

// Tell a click from a drag. Places are pixels within the node; `step` is the move since the last call.
function onPointer(node, { hover, click, drag, drop }) {
  let press = null;
  const place = ({ clientX, clientY }) => [clientX - node.getBoundingClientRect().left, clientY - node.getBoundingClientRect().top];
  node.onpointerdown = (event) => {
    if (event.button) return;
    node.setPointerCapture(event.pointerId);
    press = { from: place(event), to: place(event), touch: event.pointerType === "touch", moved: false };
  };
  node.onpointermove = (event) => {
    const to = place(event);
    if (!press) return hover?.(to);
    const [across, down] = to.map((x, i) => Math.abs(x - press.from[i]));
    press.moved ||= press.touch ? across > Math.max(down, 10) : Math.hypot(across, down) > 4; // a vertical swipe scrolls
    if (press.moved) drag(Object.assign(press, { step: [to[0] - press.to[0], to[1] - press.to[1]], to }));
  };
  node.onpointerup = () => {
    if (press) (press.moved ? drop : click)?.(press);
    press = null;
  };
  node.onpointercancel = () => (press = null);
  node.onpointerleave = () => hover?.(null);
}

function onArrows(node, action) {
  const steps = { ArrowLeft: [-10, 0], ArrowRight: [10, 0], ArrowUp: [0, -10], ArrowDown: [0, 10] };
  node.onkeydown = (event) => {
    if (!steps[event.key] || event.altKey || event.metaKey) return;
    event.preventDefault();
    action(steps[event.key]);
  };
}
