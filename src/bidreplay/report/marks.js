
// The fixed charts. uPlot lays out the axes, and we draw each mark that `charts.py` describes.
const tickFormat = options => tick => format({ maximumSignificantDigits: 6, ...options })(tick + 0); // -0 + 0 is 0
const TICKS = {
  amount: tickFormat(), signed: tickFormat({ signDisplay: "exceptZero" }), percent: tickFormat({ style: "percent" }),
  multiple: tick => `${TICKS.amount(tick)}×`,
};

// Long names lose their middle, unless two would then read alike.
function shortNames(names, most) {
  const short = names.map(name => name.length <= most ? name : `${name.slice(0, most / 2 - 1)}…${name.slice(-most / 2)}`);
  return new Set(short).size < new Set(names).size ? shortNames(names, most + 4) : short;
}

function limitsOf(axis, values) {
  if (axis.names.length) return [-.5, axis.names.length - .5];
  const [stretch, back] = axis.is_log ? [Math.log, Math.exp] : [x => x, x => x];
  const shown = values.map(stretch).filter(Number.isFinite);
  const [low, high] = shown.length ? [Math.min(...shown), Math.max(...shown)] : [0, 1];
  // A log axis spans a factor of 3 at least, so that it has ticks, and noise does not look large.
  const room = Math.max(.06 * (high - low), axis.is_log ? (Math.log(3) - high + low) / 2 : 0) || .1 * Math.abs(high) || 1;
  return [axis.low ?? back(low - room), axis.high ?? back(high + room)];
}

// At 1, 2 and 5 where there is room, and at every digit where the range is narrow.
function logTicks([low, high]) {
  const digits = high > 300 * low ? [1] : high > 5 * low ? [1, 2, 5] : [1, 1.2, 1.5, 2, 3, 4, 5, 6, 8], ticks = [];
  for (let power = Math.floor(Math.log10(low)); 10 ** power <= high; power++) ticks.push(...digits.map(digit => digit * 10 ** power));
  return ticks.filter(tick => low <= tick && tick <= high);
}

function axisOf(axis, limits, isAcross, width) {
  const style = { ...axisStyle(TICKS[axis.format]), label: axis.label || undefined, size: isAcross ? 30 : 56 };
  if (axis.is_log) return { ...style, splits: logTicks(limits), filter: (_, ticks) => ticks };
  if (!axis.names.length) return axis.step ? { ...style, incrs: [1, 2, 3, 6, 12, 30, 60].map(n => n * axis.step), space: 36 } : style;
  const names = shortNames(axis.names, isAcross ? 20 : 26), longest = 7 * Math.max(...names.map(name => name.length)) + 16;
  const every = isAcross ? Math.ceil(names.length * longest / (width - 90)) : 1;
  const splits = [...names.keys()].filter(at => at % every === 0);
  return { ...style, ...axisStyle(at => names[at]), splits, grid: { show: false }, size: isAcross ? 30 : Math.min(longest + 8, .65 * width) };
}

// A point that is not a number is left out, and breaks a line or a band there.
function runsOf(points) {
  const runs = [[]];
  for (const point of points) point.some(Number.isNaN) ? runs.push([]) : runs.at(-1).push(point);
  return runs;
}

const SHAPES = {
  line: (pen, run) => run.forEach(([x, y], at) => at ? pen.lineTo(x, y) : pen.moveTo(x, y)),
  segments: (pen, run) => run.forEach(([x, y, toX, toY]) => { pen.moveTo(x, y); pen.lineTo(toX, toY); }),
  dots: (pen, run) => run.forEach(([x, y]) => { pen.moveTo(x, y); pen.arc(x, y, 3 * uPlot.pxRatio, 0, 2 * Math.PI); }),
  boxes: (pen, run) => run.forEach(([x, y, toX, toY]) => pen.rect(x, y, toX - x, toY - y)),
  band: (pen, run) => SHAPES.line(pen, [...run, ...run.map(point => point.slice(2)).reverse()]),
};

function drawMark(plot, mark) {
  const pen = plot.ctx, { left, top, width, height } = plot.bbox, edge = mark.kind === "dots" ? 4 * uPlot.pxRatio : 0;
  const pixel = (value, at) => {
    const name = at % 2 ? "y" : "x", { min, max } = plot.scales[name];
    return plot.valToPos(value === Infinity ? max : value === -Infinity ? min : value, name, true);
  };
  pen.save();
  pen.beginPath();
  pen.rect(left - edge, top - edge, width + 2 * edge, height + 2 * edge);
  pen.clip();
  pen.beginPath();
  for (const run of runsOf(mark.points)) SHAPES[mark.kind](pen, run.map(point => point.map(pixel)));
  Object.assign(pen, { strokeStyle: mark.colour, fillStyle: mark.colour, globalAlpha: mark.opacity, lineWidth: (mark.kind === "line" ? 1.8 : 1.2) * uPlot.pxRatio });
  pen.setLineDash(mark.dashed ? [5 * uPlot.pxRatio, 4 * uPlot.pxRatio] : []);
  ["line", "segments"].includes(mark.kind) ? pen.stroke() : pen.fill();
  pen.restore();
}

function drawFixedChart(holder) {
  const chart = JSON.parse(holder.dataset.chart), width = holder.clientWidth;
  const marks = chart.marks.map(mark => ({ ...mark, points: mark.points.map(point => point.split(" ").map(Number)) }));
  const [across, up] = ["x", "y"].map((name, at) => limitsOf(chart[name], marks.flatMap(mark => mark.points.flat().filter((_, place) => place % 2 === at))));
  const scale = (axis, range) => ({ time: false, auto: false, range: () => range, distr: axis.is_log ? 3 : 1 });
  return new uPlot({
    width, height: chart.y.names.length ? 64 + 28 * chart.y.names.length : 250,
    legend: { show: false }, cursor: { show: false }, padding: [8, 20, 0, 0],
    scales: { x: scale(chart.x, across), y: { ...scale(chart.y, up), dir: chart.y.names.length ? -1 : 1 } },
    axes: [axisOf(chart.x, across, true, width), axisOf(chart.y, up, false, width)],
    series: [{}, { paths: () => null, points: { show: false } }],
    hooks: { draw: [plot => marks.forEach(mark => drawMark(plot, mark))] },
  }, [across, up], holder);
}

for (const holder of document.querySelectorAll("[data-chart]")) {
  let plot = drawFixedChart(holder);
  new ResizeObserver(() => requestAnimationFrame(() => {
    if (plot.width === holder.clientWidth) return;
    plot.destroy();
    plot = drawFixedChart(holder);
  })).observe(holder);
}
