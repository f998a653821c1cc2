// The report's heat map and charts. They share one pair of series and one date. `data` comes from report.py.
const bytes = (text) => Uint8Array.from(atob(text), (character) => character.charCodeAt(0)).buffer;
const correlations = new Int8Array(bytes(data.correlation)), volatilities = new Float32Array(bytes(data.volatility));
const element = (id) => document.getElementById(id);
const [slider, map, first, second] = ["slider", "map", "first", "second"].map(element);
const count = data.names.length, dates = data.dates.length, pairs = count * (count - 1) / 2;
const CHART = { left: 44, right: 8, top: 6, bottom: 20 };

// Each gives [mean, low, high].
const volatility = (series, date) => [0, 1, 2].map((part) => volatilities[(part * dates + date) * count + series]);
function correlation(row, col, date) {
  if (row === col) return [1, 1, 1];
  const pair = Math.max(row, col) * (Math.max(row, col) - 1) / 2 + Math.min(row, col);
  return [0, 1, 2].map((part) => correlations[(part * dates + date) * pairs + pair] / 100);
}

function bandText([mean, low, high], format) {
  return `${format(mean)} (${format(low)} to ${format(high)})`;
}
const hundredths = (value) => value.toFixed(2), digits = (value) => String(Number(value.toPrecision(3)));

function freshPen(canvas) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return pen;
}

function mapLayout() {
  const margin = Math.min(8 + 7 * Math.max(...data.names.map((name) => name.length)), map.clientWidth / 5);
  return { margin, side: (map.clientWidth - margin) / count };
}

function drawMap(date) {
  const pen = freshPen(map), { margin, side } = mapLayout(), [least, most] = data.range;
  const edge = (index) => Math.round(margin + index * side);
  pen.textAlign = "center";
  for (let row = 0; row < count; row++) {
    for (let col = 0; col < count; col++) {
      const [mean, low, high] = correlation(row, col, date);
      const shade = Math.round(100 * Math.min(Math.max((mean - least) / (most - least), 0), 1));
      const unsure = col > row && low <= 0 && high >= 0;
      pen.fillStyle = unsure ? "#ccc" : data.colours[shade];
      pen.fillRect(edge(col), edge(row), edge(col + 1) - edge(col), edge(row + 1) - edge(row));
      pen.fillStyle = !unsure && (shade > 80 || (least === -most && shade < 20)) ? "#fff" : "#000";
      if (side > 34) pen.fillText(hundredths(mean), edge(col + 0.5), edge(row + 0.5));
    }
  }
  pen.lineWidth = 2;
  pen.strokeRect(edge(second.selectedIndex) - 1, edge(first.selectedIndex) - 1, side + 2, side + 2);
  pen.fillStyle = "#222";
  for (let index = 0; index < count; index += Math.ceil(14 / side)) {
    pen.textAlign = "right";
    pen.fillText(data.names[index], margin - 4, edge(index + 0.5), margin - 6);
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.textAlign = "left";
    pen.fillText(data.names[index], 4 - margin, edge(index + 0.5), margin - 6);
    pen.restore();
  }
}

function roundValues(least, most) {
  const rough = (most - least) / 4, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((times) => times * power >= rough), lowest = Math.ceil(least / step);
  return Array.from({ length: Math.floor(most / step) - lowest + 1 }, (_, at) => (lowest + at) * step);
}

function drawChart(canvas, bandAt, date, format) {
  const pen = freshPen(canvas), bands = data.dates.map((_, at) => bandAt(at));
  const least = Math.min(0, ...bands.map((band) => band[1])), most = Math.max(1e-300, ...bands.map((band) => band[2]));
  const right = canvas.clientWidth - CHART.right, bottom = canvas.clientHeight - CHART.bottom;
  const x = (at) => CHART.left + (right - CHART.left) * at / Math.max(dates - 1, 1);
  const y = (value) => bottom - (bottom - CHART.top) * (value - least) / (most - least);
  const along = (part) => bands.map((band, at) => [x(at), y(band[part])]);
  function trace(points, colour, paint = "stroke") {
    pen.beginPath();
    points.forEach((point) => pen.lineTo(...point));
    pen.strokeStyle = pen.fillStyle = colour;
    pen[paint]();
  }
  trace([...along(1), ...along(2).reverse()], "#0072b233", "fill");
  trace([[CHART.left, y(0)], [right, y(0)]], "#888");
  trace(along(0), "#0072b2");
  trace([[x(date), CHART.top], [x(date), bottom]], "#d55e00");
  pen.fillStyle = "#555";
  pen.textAlign = "right";
  for (const value of roundValues(least, most)) {
    trace([[CHART.left, y(value)], [right, y(value)]], "#0002");
    pen.fillText(format(value), CHART.left - 4, y(value), CHART.left - 4);
  }
  const gaps = Math.max(1, Math.min(dates - 1, Math.floor((right - CHART.left) / (1.7 * pen.measureText(data.dates[0]).width))));
  for (let tick = 0; tick <= gaps; tick++) {
    const at = Math.round(tick * (dates - 1) / gaps);
    trace([[x(at), bottom], [x(at), bottom + 4]], "#555");
    pen.textAlign = tick === 0 ? "left" : tick === gaps ? "right" : "center";
    pen.fillText(data.dates[at], x(at), bottom + 13);
  }
}

function describeCell(row, col) {
  const date = slider.valueAsNumber, band = bandText(correlation(row, col, date), hundredths);
  element("cell").textContent = `${data.names[row]} and ${data.names[col]} on ${data.dates[date]}: ${band}`;
}

function draw() {
  const date = slider.valueAsNumber, row = first.selectedIndex, col = second.selectedIndex;
  const volatilityChart = (name, series) =>
    [`${name}-chart`, `${name}-text`, `Volatility of ${data.names[series]}`, (at) => volatility(series, at), digits];
  const charts = [
    ["pair", "pair-text", "Correlation", (at) => correlation(row, col, at), hundredths],
    volatilityChart("first", row),
    volatilityChart("second", col),
  ];
  element("date").textContent = data.dates[date];
  for (const [canvas, text, title, bandAt, format] of charts) {
    const unit = format === digits ? ", for one period in the data's units" : "";
    element(text).textContent = `${title}: ${bandText(bandAt(date), format)}${unit}`;
    drawChart(element(canvas), bandAt, date, format);
  }
  slider.setAttribute("aria-valuetext", data.dates[date]);
  if (count > 1) drawMap(date);
  describeCell(row, col);
}

function choose(row, col, date = slider.valueAsNumber) {
  [first.selectedIndex, second.selectedIndex, slider.value] = [row, col, date];
  draw();
}

function onCell(action) {
  return (event) => {
    const { margin, side } = mapLayout();
    const [row, col] = [event.offsetY, event.offsetX].map((offset) => Math.floor((offset - margin) / side));
    if (Math.min(row, col) >= 0 && Math.max(row, col) < count) action(row, col);
  };
}

map.addEventListener("click", onCell(choose));
map.addEventListener("mousemove", onCell(describeCell));
for (const chart of document.querySelectorAll(".chart")) {
  for (const kind of ["pointerdown", "pointermove"]) {
    chart.addEventListener(kind, (event) => {
      slider.value = Math.round((dates - 1) * (event.offsetX - CHART.left) / (chart.clientWidth - CHART.left - CHART.right));
      draw();
    });
  }
}
for (const button of document.querySelectorAll("#changes button")) {
  button.addEventListener("click", () => {
    const change = data.changes[button.value];
    choose(...change.pair, change.at);
    element("controls").parentElement.scrollIntoView();
  });
}
for (const menu of [first, second]) menu.append(...data.names.map((name) => new Option(name)));
for (const control of [slider, first, second]) control.addEventListener("input", draw);
addEventListener("resize", draw);
element("scale").style.background = `linear-gradient(to right, ${data.colours.join()})`;
slider.max = dates - 1;
choose(...(data.changes[0]?.pair ?? [0, Math.min(1, count - 1)]), dates - 1);
