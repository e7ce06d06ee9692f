// The reader's choices, and the first drawing.

function choose(phase) {
  view.phase = phase;
  showStructure(phase);
  moveRing();
  drawTable();
}

function chooseAndReveal(phase) {
  choose(phase);
  byId("structure").scrollIntoView({ block: "nearest" });
}

function chooseStage() {
  const { stages } = view.hull;
  const position = Number(byId("round-choice").value);
  view.stage = position < stages.length - 1 ? stages[position] : null;
  byId("round-shown").textContent = view.stage ? view.stage.round : `${stages.at(-1)?.round} (last)`;
}

async function chooseDiagram() {
  view.diagram = view.hull.diagrams[byId("diagram-choice").value || 0] ?? null;
  Plotly.purge("hull-plot"); // a curve and a tetrahedron share nothing
  await drawHull();
  // Plotly reports a click in 3D from inside its drawing loop, so the answer waits for the loop to end.
  if (view.diagram) onPointClick("hull-plot", (phase) => setTimeout(() => phase === view.phase || choose(phase)));
}

function chooseHull() {
  const hull = (view.hull = HULLS[byId("hull-choice").value]);
  fillChoice(byId("diagram-choice"), hull.diagrams.map((diagram) => diagram.title));
  const slider = byId("round-choice");
  slider.value = slider.max = Math.max(hull.stages.length - 1, 0);
  slider.closest("label").hidden = hull.stages.length < 2 || !hull.diagrams.length;
  chooseStage();
  const stable = hull.members.filter((index) => hull.of.get(index).status === "stable");
  view.phase = PHASES[stable.reduce((a, b) => (hull.of.get(b).formation < hull.of.get(a).formation ? b : a))];
  showStructure(view.phase);
  drawTable();
  return chooseDiagram();
}

async function start() {
  fillChoice(byId("hull-choice"), HULLS.map((hull) => hull.name));
  byId("hull-choice").onchange = chooseHull;
  byId("diagram-choice").onchange = chooseDiagram;
  byId("round-choice").oninput = () => {
    chooseStage();
    drawHull();
  };
  wireStructure();
  wireTable();
  await chooseHull();
  await Promise.all([drawPredictions(), drawProgress()]);
  document.body.dataset.ready = "true";
}

start();
