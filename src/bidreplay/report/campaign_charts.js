
// One chart of a campaign, which the mouse and the keyboard can both read.
const MINUTE_STEPS = [1, 5, 15, 30, 60, 120, 180, 360, 720, ...[1, 2, 7, 14, 28].map(days => days * DAY)];

function shade(shares = []) {
  return plot => shares.forEach((share, at) => {
    const [from, to] = [plot.data[0][at - 1] ?? plot.data[0][0], plot.data[0][at]].map(x => Math.round(plot.valToPos(x, "x", true)));
    plot.ctx.fillStyle = `rgb(119 128 138 / ${share && .1 + .35 * share})`;
    plot.ctx.fillRect(from, plot.bbox.top, to - from, plot.bbox.height);
  });
}

function ringMarked(lines) {
  return plot => lines.forEach(line => (line.marked ?? []).forEach(at => {
    plot.ctx.beginPath();
    plot.ctx.strokeStyle = "#b4232c";
    plot.ctx.arc(plot.valToPos(plot.data[0][at], "x", true), plot.valToPos(line.y[at], "y", true), 7 * devicePixelRatio, 0, 7);
    plot.ctx.stroke();
  }));
}

function readWithKeys(plot, chart, position) {
  const last = chart.x.length - 1, spoken = add(plot.root, "p");
  spoken.className = "spoken";
  spoken.setAttribute("role", "status");
  plot.over.tabIndex = 0;
  plot.over.setAttribute("role", "application");
  plot.over.setAttribute("aria-label", `${chart.title}. The arrow keys, Home and End move along it.`);
  let at = 0;
  function show(point) {
    at = Math.max(0, Math.min(last, point));
    plot.setCursor({ left: plot.valToPos(chart.x[at], "x"), top: 0 });
    plot.setLegend({ idx: at }); // the cursor alone can't tell apart points that share a pixel
    const values = chart.lines.map(line => `${line.name} ${amount(line.y[at])}`);
    spoken.textContent = `${chart.x_label} ${position(chart.x[at])}: ${values.join(", ")}`;
  }
  plot.over.onfocus = () => plot.over.matches(":focus-visible") && show(at);
  plot.over.onblur = () => plot.setCursor({ left: -10, top: -10 });
  plot.over.onkeydown = event => {
    const point = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: last }[event.key];
    if (point === undefined || event.altKey || event.metaKey) return;
    event.preventDefault();
    show(point);
  };
}

function drawChart(figure, chart) {
  const spansDays = chart.is_time && chart.x.at(-1) - chart.x[0] > DAY;
  const position = spansDays ? dayAndClock : chart.is_time ? clock : amount;
  const orBlank = text => (_, x) => x === null ? "" : text(x);
  const across = { ...axisStyle(position), label: chart.x_label, size: spansDays ? 48 : 30 };
  const plot = new uPlot({
    width: figure.clientWidth, height: 210,
    scales: { x: { time: false }, y: { range: (_, low, high) => [Math.min(low, 0), high * 1.06 || 1] } },
    axes: [chart.is_time ? { ...across, incrs: MINUTE_STEPS } : across, { ...axisStyle(amount), size: 56 }],
    series: [{ label: chart.x_label, value: orBlank(position) }, ...chart.lines.map(line => ({
      label: line.name, stroke: line.colour, dash: line.dashed ? [5, 4] : [], width: 1.6, value: orBlank(amount), spanGaps: true,
      points: { show: chart.x.length < 12 },
    }))],
    hooks: { draw: [ringMarked(chart.lines), shade(chart.unknown)] },
  }, [chart.x, ...chart.lines.map(line => line.y)], figure);
  readWithKeys(plot, chart, position);
  return plot;
}
