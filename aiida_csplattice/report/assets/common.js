"use strict";
// The page's data as objects, and small helpers. Text reaches the page only through `textContent`.

const DATA = JSON.parse(document.getElementById("data").textContent);
const INK = "#1f2933";
const FAINT = "#9aa3ad";

const PHASES = DATA.phases.formula.map((_, index) => {
  const phase = Object.fromEntries(Object.entries(DATA.phases).map(([key, column]) => [key, column[index]]));
  const natoms = phase.counts.reduce((a, b) => a + b);
  return { ...phase, index, natoms, composition: phase.counts.map((n) => n / natoms) };
});
DATA.predictions.phases.forEach((index, i) => (PHASES[index].predicted = DATA.predictions.formation[i]));

const HULLS = DATA.hulls.map((hull) => {
  const standing = (i) => Object.fromEntries(["formation", "above", "margin", "status", "mark"].map((k) => [k, hull[k][i]]));
  return { ...hull, of: new Map(hull.members.map((index, i) => [index, standing(i)])) };
});

// What the reader has chosen.
const view = { hull: HULLS[0], diagram: null, stage: null, phase: null };

const byId = (id) => document.getElementById(id);

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function fillChoice(select, labels) {
  select.replaceChildren(...labels.map((label, value) => element("option", { value }, label)));
  (select.closest("label") ?? select).hidden = labels.length < 2;
}

const mev = (value) => (value == null ? "" : (Math.round(value * 10) / 10 || 0).toFixed(1).replace("-", "−"));

// "Nb3W" and "L1_2" with their subscripts, as nodes.
const withSubscripts = (text, pattern) => text.split(pattern).map((part, i) => (i % 2 ? element("sub", {}, part) : part));
const formulaNodes = (phase) => withSubscripts(phase.formula, /(\d+)/);
const prototypeNodes = (phase) => withSubscripts(phase.prototype.replace(/^(D0(?=3)|[CD]\d+(?=[ab]))/, "$1_"), /_(\w+)/);
const spacegroupNodes = (phase) => withSubscripts(`${phase.spacegroup} (${phase.number})`, /_(\d)/);

// Plotly reads some HTML in its labels.
const plotText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const plotFormula = (phase) => phase.formula.replace(/\d+/g, "<sub>$&</sub>");

function statusText(phase, standing) {
  const words = [standing.status];
  if (view.hull === HULLS[0] && phase.novelty) words.push(phase.novelty);
  return words.join(", ");
}

function plot(id, traces, layout) {
  const shared = { font: { family: "system-ui, sans-serif", size: 13, color: INK }, hovermode: "closest" };
  const save = (format) => ({
    name: `Save as ${format.toUpperCase()}`,
    icon: format === "svg" ? Plotly.Icons.disk : Plotly.Icons.camera,
    click: (graph) => Plotly.downloadImage(graph, { format, filename: id, scale: format === "svg" ? 1 : 2 }),
  });
  const moves = layout.scene ? ["resetCameraLastSave3d"] : ["zoom2d", "pan2d", "resetScale2d"];
  const config = { responsive: true, displaylogo: false, modeBarButtons: [moves, [save("svg"), save("png")]] };
  return Plotly.react(id, traces, { ...shared, ...layout }, config);
}

const axis = (text, more) => ({ title: { text }, showline: true, ticks: "outside", zerolinecolor: FAINT, gridcolor: "#eef1f4", ...more });

function onPointClick(id, action) {
  byId(id).on("plotly_click", ({ points }) => {
    if (points[0].customdata != null) action(PHASES[points[0].customdata]);
  });
}
