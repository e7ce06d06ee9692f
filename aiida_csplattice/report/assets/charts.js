// How the campaign went: its predictions, and the hull's approach to its final shape.

const CHART_MARGIN = { l: 70, r: 10, t: 25, b: 50 };

async function drawPredictions() {
  const phases = DATA.predictions.phases.map((index) => PHASES[index]);
  byId("predictions").hidden = !phases.length;
  if (!phases.length) return;
  const [x, y] = [phases.map((phase) => HULLS[0].of.get(phase.index).formation), phases.map((phase) => phase.predicted)];
  const rounds = phases.map((phase) => phase.round ?? 0);
  const [first, last] = [Math.min(...rounds), Math.max(...rounds)];
  const ends = [Math.min(...x, ...y), Math.max(...x, ...y)];
  const colorbar = { title: { text: "Round" }, thickness: 12, outlinewidth: 0, dtick: Math.ceil((last - first) / 6) || 1 };
  const points = {
    x,
    y,
    mode: "markers",
    marker: { color: rounds, colorscale: "Viridis", reversescale: true, showscale: last > first, colorbar, size: 7 },
    customdata: phases.map((phase) => phase.index),
    hovertext: phases.map((phase, i) => `<b>${plotFormula(phase)}</b>, round ${rounds[i]}<br>predicted ${mev(y[i])}, relaxed ${mev(x[i])}`),
    hoverinfo: "text",
  };
  const diagonal = { x: ends, y: ends, mode: "lines", line: { color: FAINT, width: 1 }, hoverinfo: "skip" };
  const axes = { xaxis: axis("Relaxed formation energy (meV/atom)"), yaxis: axis("Predicted beforehand (meV/atom)") };
  await plot("predictions-plot", [diagonal, points], { ...axes, showlegend: false, margin: CHART_MARGIN });
  onPointClick("predictions-plot", chooseAndReveal);
  const rms = (keep) => {
    const errors = x.map((value, i) => value - y[i]).filter((_, i) => keep(rounds[i]));
    return mev(Math.sqrt(errors.reduce((sum, error) => sum + error * error, 0) / errors.length));
  };
  const lately = last > first ? `, and ${rms((round) => round === last)} in the last round` : "";
  byId("predictions-error").textContent = `The root-mean-square error is ${rms(() => true)} meV/atom${lately}.`;
}

async function drawProgress() {
  const stages = HULLS[0].stages.filter((stage) => stage.gap != null);
  byId("progress").hidden = stages.length < 2;
  if (stages.length < 2) return;
  const vertices = stages.at(-1).found;
  const line = {
    x: stages.map((stage) => stage.structures),
    y: stages.map((stage) => stage.gap),
    mode: "lines+markers",
    cliponaxis: false,
    line: { color: "#0072b2" },
    hovertext: stages.map((stage) => `Round ${stage.round}: ${mev(stage.gap)} meV/atom<br>${stage.found} of the final ${vertices} vertices`),
    hoverinfo: "text",
  };
  const axes = { xaxis: axis("Structures with an energy"), yaxis: axis("Largest gap to final hull (meV/atom)", { rangemode: "tozero" }) };
  await plot("progress-plot", [line], { ...axes, margin: CHART_MARGIN });
}
