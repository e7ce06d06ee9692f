// The hull as a curve, a triangle or a tetrahedron.

const holds = (diagram, phase) => diagram.columns.reduce((sum, column) => sum + phase.counts[column], 0) === phase.natoms;

function coordinates(phase) {
  const { projection, dimension } = view.diagram;
  const place = projection[0].map((_, c) => phase.composition.reduce((sum, x, row) => sum + x * projection[row][c], 0));
  return dimension === 1 ? [place[0], view.hull.of.get(phase.index).formation] : place;
}

// A trace through some phases; null breaks a line.
function trace(phases, properties) {
  const places = phases.map((phase) => phase && coordinates(phase));
  const [x, y, z] = [0, 1, 2].map((c) => places.map((place) => place && place[c]));
  return view.diagram.dimension === 3 ? { type: "scatter3d", x, y, z, ...properties } : { type: "scatter", x, y, ...properties };
}

function lineTrace(pairs, line, name) {
  const inside = pairs.map((pair) => pair.map((index) => PHASES[index])).filter((pair) => pair.every((phase) => holds(view.diagram, phase)));
  return trace(inside.flatMap((pair) => [...pair, null]), { mode: "lines", line, name, showlegend: Boolean(name), hoverinfo: "skip" });
}

function lineTraces() {
  const { hull, diagram, stage } = view;
  const solid = diagram.dimension === 3;
  const traces = [lineTrace((stage ?? hull).lines, { color: solid ? FAINT : INK, width: [1.5, 1, 2][diagram.dimension - 1] })];
  if (diagram.dimension > 1 && diagram.corners.length === diagram.dimension + 1) {
    const outline = diagram.corners.flatMap((a, i) => diagram.corners.slice(0, i).map((b) => [a, b]));
    traces.push(lineTrace(outline, { color: INK, width: solid ? 4 : 1.5 }));
  }
  if (diagram.dimension === 1 && stage) traces.push(lineTrace(hull.lines, { color: FAINT, dash: "dot" }, "Final hull"));
  if (diagram.dimension === 1 && !stage && hull === HULLS[0]) {
    const dashes = ["dash", "dot", "dashdot"];
    HULLS.slice(1).forEach((other, i) => traces.push(lineTrace(other.lines, { color: INK, width: 1, dash: dashes[i % 3] }, plotText(other.name))));
  }
  return traces;
}

function visiblePhases() {
  const { hull, diagram, stage } = view;
  const existed = (phase) => (stage ? (phase.round ?? 0) <= stage.round : hull.of.get(phase.index).status !== "duplicate");
  const phases = hull.members.map((index) => PHASES[index]).filter((phase) => holds(diagram, phase) && existed(phase));
  if (diagram.dimension === 1) return phases;
  // Without an energy axis, only the lowest phase at each composition can be seen.
  phases.sort((a, b) => hull.of.get(b.index).above - hull.of.get(a.index).above);
  return [...new Map(phases.map((phase) => [phase.formula, phase])).values()];
}

function markOf(phase) {
  if (view.stage) return view.stage.vertices.includes(phase.index) ? "stable" : "unstable";
  return view.hull.of.get(phase.index).mark;
}

function hoverText(phase) {
  const { formation, above, status } = view.hull.of.get(phase.index);
  const height = status === "stable" ? "on the final hull" : `${mev(above)} above the final hull`;
  const where = view.stage ? height : height.replace("final ", "");
  return `<b>${plotFormula(phase)}</b> ${phase.prototype} ${phase.spacegroup}<br>${mev(formation)} meV/atom, ${where}`;
}

function markTraces(phases) {
  const solid = view.diagram.dimension === 3;
  return DATA.marks.flatMap(({ key, label, symbol, colour, size }) => {
    const group = phases.filter((phase) => markOf(phase) === key);
    if (!group.length) return [];
    const thin = symbol === "cross" && !solid;
    const marker = {
      symbol: thin ? "cross-thin" : symbol,
      color: colour,
      size: solid ? size * (symbol === "x" ? 0.3 : 0.6) : size,
      line: { color: colour, width: thin ? 1.2 : symbol.endsWith("open") ? 2 : 0 },
    };
    const visible = solid && key === "unstable" ? "legendonly" : true; // they would hide the inside
    const customdata = group.map((phase) => phase.index);
    return trace(group, { mode: "markers", name: label, marker, visible, customdata, hovertext: group.map(hoverText), hoverinfo: "text" });
  });
}

function labels(phases) {
  const { labels, dimension, corners } = view.diagram;
  return phases.filter((phase) => phase.index in labels).map((phase) => {
    const [[x, y, z], [across, up]] = [coordinates(phase), labels[phase.index]];
    const text = corners.includes(phase.index) ? `<b>${plotFormula(phase)}</b>` : plotFormula(phase);
    const beside = { xanchor: ["right", "center", "left"][across + 1], xshift: 4 * across, yshift: 19 * up };
    const label = { x, y, text, showarrow: false, bgcolor: "#ffffffb0", borderpad: 0, ...beside };
    return dimension === 3 ? { ...label, z } : label;
  });
}

// A ring round the chosen phase. It is a shape, not a trace, so that moving it redraws nothing else.
function ring() {
  const { phase, diagram, hull } = view;
  if (!diagram || diagram.dimension === 3 || !hull.of.has(phase.index) || !holds(diagram, phase)) return [];
  const [xanchor, yanchor] = coordinates(phase);
  const size = { xsizemode: "pixel", ysizemode: "pixel", x0: -12, x1: 12, y0: -12, y1: 12 };
  return [{ type: "circle", xanchor, yanchor, ...size, layer: "below", line: { width: 0 }, fillcolor: "#f0e442" }];
}

function hullLayout(phases, lines) {
  const { diagram } = view;
  const layout = {
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    margin: { l: 10, r: 10, t: 50, b: 10 },
    uirevision: `${HULLS.indexOf(view.hull)} ${diagram.title}`,
  };
  const corners = diagram.corners.map((index) => coordinates(PHASES[index]));
  const extent = (c, room) => [Math.min(...corners.map((p) => p[c])) - room, Math.max(...corners.map((p) => p[c])) + room];
  if (diagram.dimension === 3) {
    const [xaxis, yaxis, zaxis] = [0, 1, 2].map((c) => ({ visible: false, showspikes: false, range: extent(c, 0.04) }));
    const [x, y, z] = [xaxis, yaxis, zaxis].map(({ range }) => 1.5 * (range[1] - range[0]));
    const camera = { eye: { x: 1.7, y: -1.7, z: 0.05 }, center: { x: 0, y: 0, z: -0.2 } };
    return { ...layout, scene: { xaxis, yaxis, zaxis, camera, aspectmode: "manual", aspectratio: { x, y, z }, annotations: labels(phases) } };
  }
  Object.assign(layout, { annotations: labels(phases), shapes: ring() });
  if (diagram.dimension === 2) {
    return { ...layout, xaxis: { visible: false, range: extent(0, 0.07) }, yaxis: { visible: false, range: extent(1, 0.07), scaleanchor: "x" } };
  }
  const [low, high] = diagram.range;
  const top = Math.max(high, Math.max(...lines.flatMap((line) => line.y)) + 0.06 * (high - low));
  const [left, right] = extent(0, 0);
  return {
    ...layout,
    margin: { l: 70, r: 10, t: 50, b: 50 },
    xaxis: axis(diagram.axis, { range: extent(0, 0.06 * (right - left)), zeroline: false }),
    yaxis: axis("Formation energy (meV/atom)", { range: [low, top] }),
  };
}

function drawHull() {
  byId("hull-caption").textContent = view.hull.caption;
  byId("hull-plot").hidden = !view.diagram;
  if (!view.diagram) return Promise.resolve();
  const [phases, lines] = [visiblePhases(), lineTraces()];
  return plot("hull-plot", [...lines, ...markTraces(phases)], hullLayout(phases, lines));
}

function moveRing() {
  if (view.diagram && view.diagram.dimension < 3) Plotly.relayout("hull-plot", { shapes: ring() });
}
